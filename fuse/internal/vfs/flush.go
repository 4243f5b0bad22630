package vfs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

const (
	// writeBackAfter leaves time to have dirty data sent within five seconds.
	writeBackAfter = 3 * time.Second

	maxCommitSpans = 1024
)

// writeState is what a file's stored attributes do not show yet.
type writeState struct {
	size uint64
	time int64

	// The pages written since the running flush began, and before.
	pages, flushing dfs.Spans

	// lost is what storage has refused, and the kernel may still be showing.
	lost dfs.Spans

	made, committed uint64 // counts of writes
	running         bool   // a flush

	unsynced map[dfs.ChainID]unsynced
}

func (w *writeState) pending() bool { return w.committed < w.made }

func (w *writeState) reset() {
	w.size, w.time, w.pages, w.flushing, w.lost, w.committed = 0, 0, nil, nil, nil, w.made
}

// wrote accounts for bytes that are now in the block cache.
func (fs *FS) wrote(n *node, s dfs.Span) {
	if s.Empty() {
		return
	}
	w := &n.file.writes
	if !w.pending() {
		fs.dirty[n] = time.Now()
	}
	w.time = n.stamp()
	w.size = max(w.size, s.End)
	w.pages.Add(s.RoundOut(dfs.PageSize))
	w.made++
}

// uncommitted returns nil if the server knows of every write.
func (n *node) uncommitted() *wire.Uncommitted {
	if n.file == nil || !n.file.writes.pending() {
		return nil
	}
	w := &n.file.writes
	// In a file without holes only pages past the end are new. In any other, we
	// cannot tell, and take all to be.
	fresh := dfs.Everything
	if end := wholePages(n.stored.size); n.stored.allocated >= end {
		fresh.Start = end
	}
	pages := w.pages.Within(fresh)
	for _, s := range w.flushing.Within(fresh) {
		pages.Add(s)
	}
	return &wire.Uncommitted{Size: w.size, Time: w.time, Allocated: pages.Len()}
}

// lentBehindWrites reports whether the kernel may be serving a length that a write
// has passed. It follows a write only once the writer runs again, so the length must
// be withdrawn before another client hears of the new one.
func (n *node) lentBehindWrites() bool {
	return n.attrLent != 0 && n.size() > n.stored.size
}

// flush waits until the writes made so far are on storage and committed, or
// have been recorded as lost.
func (fs *FS) flush(ctx context.Context, n *node) error {
	f := n.file
	w := &f.writes
	made := w.made
	return fs.until(ctx, f, func() bool {
		if w.committed < made {
			fs.startFlush(n)
		}
		return w.committed >= made
	})
}

func (fs *FS) startFlush(n *node) {
	f := n.file
	if f.writes.running {
		return
	}
	f.writes.running = true
	fs.spawn(n, func() {
		if f.writes.pending() {
			fs.writeBack(n)
		}
		f.writes.running = false
		f.signal()
	})
}

func (fs *FS) writeBack(n *node) {
	w, data := &n.file.writes, n.file.data
	made, started := w.made, time.Now()
	size, stamp := w.size, w.time
	w.flushing, w.pages = w.pages, nil

	fs.mu.Unlock()
	data.Flush()
	fs.mu.Lock()
	if n.lentBehindWrites() {
		fs.withdrawAttr(n)
	}
	if data.life != fs.life {
		return
	}
	for _, s := range w.lost {
		fs.refresh(n, s)
	}
	w.lost = nil

	shown := n.attr(nil).Allocated
	err := fs.commit(data.life, n, size, stamp)
	if fs.noticeFence(data.life, err); data.life != fs.life || fs.running.Err() != nil {
		return
	}
	if err != nil {
		fs.lose(n, err)
	}
	w.committed, w.flushing = made, nil
	if w.pending() {
		fs.dirty[n] = started
	} else {
		w.reset()
		delete(fs.dirty, n)
		if n.file.writers == 0 {
			fs.releaseIdleWrite(n)
		}
	}
	if n.attr(nil).Allocated != shown {
		fs.withdrawAttr(n)
	}
}

func (fs *FS) commit(l *life, n *node, size uint64, stamp int64) error {
	for written := range slices.Chunk(n.file.writes.flushing, maxCommitSpans) {
		if l != fs.life {
			return dfs.ErrExpired
		}
		_, err := fs.call(l.ctx, n.id, &wire.Request{Op: &wire.Request_Commit{Commit: &wire.Commit{
			Inode: uint64(n.id), Generation: uint64(n.stored.generation), Size: size, Time: stamp, Written: wire.NewSpans(written),
		}}})
		if err != nil {
			return err
		}
	}
	return nil
}

func (fs *FS) flushOld() {
	for n, since := range fs.dirty {
		if time.Since(since) >= writeBackAfter {
			fs.startFlush(n)
		}
	}
}

// settleAll waits until every write that has begun is in the block cache, stores
// through mappings included, and until the kernel has nothing left to serve to
// programs that outlast the mount.
func (fs *FS) settleAll(ctx context.Context) error {
	for _, n := range fs.nodes.Values() {
		fs.withdrawAttr(n)
		f := n.file
		if f == nil {
			continue
		}
		if n.isOpen() || fs.kernel.Dataset {
			fs.refresh(n, dfs.Everything)
		}
		err := fs.until(ctx, f, func() bool {
			return len(f.barriers)+len(f.patches) == 0 && f.resizes.last == nil && !f.changing()
		})
		if err != nil {
			return fmt.Errorf("write back %q: %w", n.name, err)
		}
	}
	return nil
}

// flushAll writes every file back, and returns the losses that nobody has heard of.
func (fs *FS) flushAll(ctx context.Context) error {
	for n := range fs.dirty {
		fs.startFlush(n)
	}
	var errs []error
	for _, n := range fs.nodes.Values() {
		if n.file == nil {
			continue
		}
		err := fs.flush(ctx, n)
		if err == nil && !n.orphan && n.file.lossCode() != 0 {
			err = n.file.loss
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("write back %q: %w", n.name, err))
		}
	}
	return errors.Join(errs...)
}

// awaitPromised waits for changes that were acknowledged ahead of their token.
func (fs *FS) awaitPromised(ctx context.Context, f *file) error {
	if err := fs.awaitDeferred(ctx, f); err != nil || len(f.patches) == 0 {
		return err
	}
	last := f.patches[len(f.patches)-1]
	return fs.until(ctx, f, func() bool { return !slices.Contains(f.patches, last) })
}
