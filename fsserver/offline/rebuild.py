"""Turns what a pass has decided into blocks: directory nodes, inodes, bitmaps and tables."""

from bisect import bisect_right
from collections import Counter, defaultdict

from fsserver.format.directory import TreeNode
from fsserver.format.inode import INTERNAL
from fsserver.offline.model import Directory, Model, wrong_size
from fsserver.offline.trees import Entry, Leaf, build_above, entries_in, pack_nodes
from platterfs_shared.display.styles import count


def settle_attributes(model: Model) -> None:
    """An inode whose attributes are gone forgets them, and a holder with no owner has no name."""
    inodes = model.inodes
    for owner, holder in list(inodes.xattrs.items()):
        if not inodes.kind(holder) or holder in model.suspects:
            model.problems.append((owner, "{}: its extended attributes cannot be read"))
            model.losses.append((owner, "the extended attributes of {}"))
            inodes.edit(owner).xattrs = 0
            del inodes.xattrs[owner]
    held = set(inodes.xattrs.values())
    for holder in model.holders - held:
        if inodes.kind(holder):
            inodes.set_names(holder, 0)


def rebuild_directories(model: Model) -> None:
    """Those that only shrink go first, so that the others can use the blocks that they free."""
    subdirectories = Counter(model.places[n][0] for n in model.directories if n in model.places)
    for number, directory in sorted(model.directories.items(), key=lambda item: len(item[1].added)):
        inode, tree = model.inodes[number], directory.tree
        if not model.inodes.kind(number) & INTERNAL and not model.inodes.is_stray(number):
            _report_lost_names(model, directory)
        start = inode.start
        if directory.dropped or directory.added or directory.has_new_leaves or tree.damage:
            start = _rebuild_tree(model, directory, start)
        links = 2 + subdirectories[number] if model.inodes.names(number) else 0
        parent = model.places[number][0] if number in model.places else inode.parent_or_device
        parent = number if model.is_system(number) else parent
        is_explained = directory.dropped or directory.added or directory.size is None
        for wrong, problem in (
            (tree.entries != inode.size, "{}: " + wrong_size(tree.entries, inode.size)),
            (links != inode.links, f"{{}}: it has {count(links, 'link')}, not {inode.links}"),
            (parent != inode.parent_or_device, "{}: its `..` is wrong"),
        ):
            if wrong and not is_explained:
                model.problems.append((number, problem))
        right = tree.entries, start, links, parent
        if (inode.size, inode.start, inode.links, inode.parent_or_device) != right:
            inode = model.inodes.edit(number)
            inode.size, inode.start, inode.links, inode.parent_or_device = right


def _report_lost_names(model: Model, directory: Directory) -> None:
    if directory.size is None and (not directory.tree.leaves or directory.tree.damage):
        model.losses.append((directory.number, "the names in {}, if it had any"))
    elif directory.size and (missing := directory.size - directory.tree.entries) > 0:
        model.losses.append((directory.number, f"{missing} of the names in {{}}"))


def _rebuild_tree(model: Model, directory: Directory, root: int) -> int:
    """Leaves stay where they are, so a repair that is cut short still finds them."""
    tree, before = directory.tree, directory.tree.leaves
    spare = tree.inner.copy()

    def place(node: TreeNode) -> int:
        number = spare.pop() if spare else model.space.allocate()
        model.writes[number] = node
        return number

    added: defaultdict[int, list[Entry]] = defaultdict(list)
    firsts = [leaf.first for leaf in before]
    for name, value in directory.added.items():
        added[max(bisect_right(firsts, name) - 1, 0)].append((name, value))
    leaves = []
    for index, block in enumerate([leaf.block for leaf in before] or [0]):
        old = entries_in(model.reader, block) if block else []
        new = sorted([entry for entry in old if entry[0] not in directory.dropped] + added[index])
        if old and new == old:
            leaves.append(before[index])
            continue
        spare += [block] if block else []
        for first, node in pack_nodes(0, new):
            leaves.append(Leaf(first, node.names[-1], place(node), len(node.names)))
    tree.leaves = leaves

    same_leaves = [leaf.block for leaf in leaves] == [leaf.block for leaf in before]
    if same_leaves and not (directory.added or directory.has_new_leaves or tree.damage):
        return root
    root = build_above(leaves, place)
    for number in spare:
        model.space.release(number)
    model.erased.update(spare)
    model.space.last_resort.update(spare)
    return root


def rebuild_inode_blocks(model: Model) -> None:
    inodes = model.inodes
    for number in inodes.miscounted():
        names, links = inodes.names(number), inodes[number].links
        if number not in model.directories and names != links:
            if number not in model.suspects:
                problem = f"inode {number} has {count(names, 'link')}, not {links}"
                model.problems.append((0, problem))
            inodes.edit(number).links = names
    inodes.summarise_edits()
    for number, summary in inodes.summaries.items():
        if summary.counts["inodes"]:
            model.space.counts_at(number).update(summary.counts)
            model.space.tag(number, summary.tag)
            if number in inodes.edited:
                model.writes[number] = inodes.edited[number]
        else:
            model.space.release(number)
            model.erased.add(number)


def rebuild_bookkeeping(model: Model) -> None:
    """Once files are being mended, the differences may be the repair's own, and are not told."""
    is_mending = bool((model.writes or model.snapshot_plan.writes) and model.problems)
    problems: list[str] = []
    model.writes |= model.space.compare(model.stored, lambda z: model.generations[z], problems)
    if not is_mending:
        model.problems += [(0, problem) for problem in problems]
