package vfs

import (
	"context"
	"slices"
	"time"

	"github.com/dfs/dfs/internal/dfs"
)

// tell notes a length that the kernel is given.
func (n *node) tell(size uint64) {
	n.told, n.toldMost = size, max(n.toldMost, size)
}

// shownAttr is what the kernel is known to have of a file.
type shownAttr struct {
	size           uint64
	mode, uid, gid uint32
}

// showGrowth makes sure that the kernel knows that an open file has grown.
//
// The kernel discards attributes if anything has touched the inode since it asked
// for them: a withdrawal, or the reply to another thread. It then goes on with
// its old length, so that a read ends early or a mapping faults. Raising the
// length has it discard our reply as well, so a change of owner or mode goes first.
func (fs *FS) showGrowth(ctx context.Context, n *node, a Attr) error {
	old := n.shown
	n.shown = shownAttr{min(old.size, a.Size), a.Mode, a.UID, a.GID}
	open := fs.kernel.Dataset || n.isOpen()
	if fs.kernel.Kernel == nil || !open || !n.isRegular() || a.Size <= old.size || n.shown != old {
		return nil
	}
	// Wait here and not in the kernel, where no signal could end it.
	f, generation := n.ensureFile(), n.stored.generation
	onLastPage := func(l *pageLock) bool { return l.span.Contains(dfs.Span{Start: a.Size - 1, End: a.Size}) }
	if err := fs.until(ctx, f, func() bool { return !slices.ContainsFunc(f.pageLocks, onLastPage) }); err != nil {
		return err
	}
	fs.raiseSize(n, a.Size, generation, fs.kernel.Kernel.RaiseSize)
	return nil
}

// showPaged is showGrowth for bytes that a page fault is bringing in. The kernel
// asks for no attributes then, and drops stores beyond the length that it knows.
// So it must know before the read is answered.
func (fs *FS) showPaged(ctx context.Context, n *node, u *use, s dfs.Span) (valid bool, err error) {
	if s.Empty() || s.End <= n.shown.size || n.file.writers == 0 {
		return true, nil
	}
	fs.raiseSize(n, s.End, n.stored.generation, fs.kernel.Kernel.BeginRaise)
	return fs.stillValid(ctx, u)
}

// raiseSize waits for the kernel. The size must be of the given generation.
func (fs *FS) raiseSize(n *node, size uint64, generation dfs.Generation, raise func(dfs.InodeID, uint64)) {
	if generation != n.stored.generation {
		return
	}
	n.tell(max(n.told, size))
	n.overtakeReads()
	fs.mu.Unlock()
	raise(n.id, size)
	fs.mu.Lock()
	n.overtakeReads()
	if generation == n.stored.generation {
		n.shown.size = max(n.shown.size, n.file.lasting(size))
	}
}

// An imposedSize is the length in the answer to a change of attributes. The kernel
// takes it whenever the caller next runs, even over a later one.
type imposedSize struct {
	size uint64
	at   time.Time
}

// lasting returns how much of a length the kernel is sure to keep.
func (f *file) lasting(size uint64) uint64 {
	if f.imposed != nil && time.Since(f.imposed.at) < replyPatience {
		return min(size, f.imposed.size)
	}
	return size
}

// impose notes such an answer.
func (n *node) impose(a Attr) Attr {
	if n.file != nil {
		n.file.imposed = &imposedSize{a.Size, time.Now()}
		n.shown.size = min(n.shown.size, a.Size)
	}
	return a
}
