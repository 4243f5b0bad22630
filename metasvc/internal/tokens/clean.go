package tokens

import (
	"slices"

	"github.com/dfs/dfs/internal/dfs"
)

// Clean reports whether the inode is known to have no bytes from a dead writer
// past its length. The table forgets that along with the inode's last pin.
func (t *Table) Clean(id dfs.InodeID) bool {
	n := t.inodes[id]
	return n != nil && n.clean
}

// MarkClean records that a check of the inode, begun under v, found or left it
// clean. It reports false, and records nothing, if a session has expired since
// then or if nobody is using the inode.
func (t *Table) MarkClean(v View, id dfs.InodeID) bool {
	n := t.inodes[id]
	if n == nil || t.lastExpiry > v.since {
		return false
	}
	n.clean = true
	return true
}

// Unchecked returns the inodes that are not known to be clean and that someone can
// write, and so extend over a dead writer's bytes without asking. Check them after
// each expiry: Expire cannot name those of a session that never reclaimed.
func (t *Table) Unchecked() []dfs.InodeID {
	var ids []dfs.InodeID
	for id, n := range t.inodes {
		if n.writers > 0 && !n.clean {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}
