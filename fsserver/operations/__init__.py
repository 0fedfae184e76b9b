"""Operations: paths, permissions, and what each request does, as functions of a transaction.

An operation may run several times before it succeeds, so it changes the session only through
`txn.on_success`.
"""
