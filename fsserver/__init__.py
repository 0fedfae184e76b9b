"""The file-system server and its offline tools. The Python names in this package are private.

From the top down: cli, service and offline, volume and views, jobs, operations, structures,
storage, devices and format.
"""

__all__: list[str] = []
