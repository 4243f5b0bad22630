package vfs

import (
	"context"
	"slices"
	"time"

	"github.com/dfs/dfs/internal/dfs"
)

// A file is the state of a regular file whose data or locks have been used.
type file struct {
	data *fileData // nil before the first read or write of each life

	uses     []*use
	barriers []*barrier
	changed  chan struct{} // non-nil while somebody waits; see until

	// The kernel's side.
	paged       dfs.Spans // the pages that it may have
	followed    dfs.Span  // the last read of pages, if the file has been written since
	lastPaged   dfs.Span
	pageLocks   []*pageLock
	withdrawals []*withdrawal
	lowering    int // calls of Kernel.LowerSize under way
	imposed     *imposedSize
	patches     []*patch
	version     uint64 // rises when bytes may change other than through a mapping

	writes  writeState
	resizes resizeState

	locks        map[lockOwner]*heldLocks
	lockRequests map[lockOwner]*Lock // each owner's latest, until it is answered

	handles []*Handle
	writers int // among them

	// loss is why data was last lost. Every handle that was open then reports it,
	// and if none was, the next to be opened does.
	loss         error
	losses       uint32
	lossReported bool
}

func (n *node) ensureFile() *file {
	if n.file == nil {
		n.file = &file{}
	}
	return n.file
}

func (n *node) isOpen() bool { return n.file != nil && len(n.file.handles) > 0 }

// until waits for a condition on f. Whoever may make one true calls signal.
func (fs *FS) until(ctx context.Context, f *file, ok func() bool) error {
	for !ok() {
		if f.changed == nil {
			f.changed = make(chan struct{})
		}
		if err := fs.wait(ctx, f.changed); err != nil {
			return err
		}
	}
	return nil
}

// promptly bounds a wait for something that takes microseconds unless it is stuck.
const promptly = 100 * time.Millisecond

// briefly is until for a condition that we can do without.
func (fs *FS) briefly(f *file, limit time.Duration, ok func() bool) bool {
	if ok() {
		return true
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return fs.until(ctx, f, ok) == nil
}

func (f *file) signal() {
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}

// lose records that writes which had returned are gone.
func (fs *FS) lose(n *node, why error) {
	f := n.file
	if f.loss == nil || f.lossReported || dfs.CodeOf(f.loss) != dfs.CodeOf(why) {
		fs.log.Error("a file lost writes or locks", "inode", n.id, "name", n.name, "error", why)
	}
	f.loss, f.lossReported = why, false
	f.losses++
}

// without removes one element, and frees a slice that is left empty.
func without[T comparable](all []T, one T) []T {
	if all = slices.DeleteFunc(all, func(other T) bool { return other == one }); len(all) == 0 {
		return nil
	}
	return all
}
