package vfs

import (
	"context"
	"slices"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

const (
	// formerFor is how long after an inode has shown up under another name a call
	// may still be acting on the one before.
	formerFor = 2 * time.Second

	maxFormer = 8
)

// A place is a name in a folder.
type place struct {
	dir  dfs.InodeID
	name string
}

// A formerPlace is where the kernel knew an inode before it found it elsewhere.
type formerPlace struct {
	place
	left time.Time
}

// formerPlaces has the latest last. It takes hard links for there to be many.
type formerPlaces struct{ all []formerPlace }

// showAt notes that the kernel is given n under a name. It reports whether the
// kernel has lately known n under another.
func (n *node) showAt(p place) bool {
	var all []formerPlace
	if n.lookups > 0 && n.former != nil {
		all = slices.DeleteFunc(n.former.all, func(f formerPlace) bool { return f.place == p || time.Since(f.left) > formerFor })
	}
	if n.lookups > 0 && n.shownAt != p {
		all = append(all[max(len(all)+1-maxFormer, 0):], formerPlace{n.shownAt, time.Now()})
	}
	if n.shownAt, n.former = p, nil; len(all) > 0 {
		n.former = &formerPlaces{all}
	}
	return n.former != nil
}

// followRename notes what the kernel does with its own names after a rename.
func (fs *FS) followRename(m Move, reply *wire.Reply) {
	from, to := place{m.Dir, m.Name}, place{m.NewDir, m.NewName}
	for _, e := range reply.GetEntries() {
		now := place{dfs.InodeID(e.GetDir()), string(e.GetName())}
		if n := fs.peek(dfs.InodeID(e.GetInode())); n != nil && (n.shownAt == from && now == to || n.shownAt == to && now == from) {
			n.shownAt = now
		}
	}
}

// HasMoved reports whether the inode of an Entry that is Elsewhere has lost
// another name, as opposed to having several. If so, the caller must keep the entry from
// the kernel, which then still has that other name.
func (fs *FS) HasMoved(ctx context.Context, id dfs.InodeID) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.peek(id)
	if n == nil || n.former == nil {
		return false
	}
	for _, former := range slices.Clone(n.former.all) {
		if entry, _, err := fs.resolve(ctx, former.dir, keyOf(former.name)); err != nil || entry.Inode != id {
			n.shownAt = former.place
			return true
		}
	}
	return false
}
