package vfs

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// stuckAfter is how long a withdrawal of pages must have taken before a
// truncation supposes that it is the cause.
const stuckAfter = time.Second

type resizeState struct {
	last     *resize // the newest that has not ended; each waits for the one before
	deferred int     // how many have been answered but not done
	cutting  bool    // the server is at work on one
}

// A resize is a truncation, an extension or a punched hole. It runs apart from
// its caller, because once the server has it, the token must stay in use until
// the answer, whatever becomes of the caller.
type resize struct {
	size     *uint64
	growOnly bool
	punch    dfs.Span
	through  *Handle // nil for a truncation by name

	done, abandoned bool
	deferredIn      *life // in which its caller was answered early
	err             error
}

func (fs *FS) truncate(ctx context.Context, n *node, size uint64, through *Handle) error {
	switch {
	case n.isDir():
		return dfs.ErrIsDir
	case !n.isRegular():
		return dfs.ErrInvalid
	case size > dfs.MaxFileSize:
		return dfs.ErrFileTooLarge
	}
	f := n.ensureFile()
	r := &resize{size: &size, through: through}
	fs.startResize(n, r)

	// The kernel writes back no page of a file that it is truncating. If a
	// withdrawal is waiting for such a page, and our token for the withdrawal, only
	// an answer ends that. Our request keeps its place in the server's queue, and
	// this mount's later calls wait for it.
	stuck := func(w *withdrawal) bool { return time.Since(w.started) >= stuckAfter }
	for {
		patience, cancel := context.WithTimeout(ctx, stuckAfter)
		err := fs.awaitResize(patience, f, r)
		cancel()
		if r.done || ctx.Err() != nil || !errors.Is(err, context.DeadlineExceeded) {
			r.abandoned = !r.done
			return err
		}
		if f.writers > 0 && slices.ContainsFunc(f.withdrawals, stuck) {
			r.deferredIn = fs.life
			f.resizes.deferred++
			return nil
		}
	}
}

// An Allocation is a request of fallocate.
type Allocation struct {
	Span     dfs.Span
	Zero     bool // the bytes become a hole
	KeepSize bool
}

// Allocate lengthens a file or punches a hole. It sets no space aside, but
// refuses more than the cluster has free.
func (h *Handle) Allocate(ctx context.Context, a Allocation) error {
	fs, n := h.fs, h.node
	if a.Span.End > dfs.MaxFileSize {
		if !a.Zero || !a.KeepSize {
			return dfs.ErrFileTooLarge
		}
		a.Span.End = dfs.MaxFileSize
	}
	if !a.Zero || !a.KeepSize {
		attr, err := h.Stat(ctx)
		if err != nil {
			return err
		}
		space, err := fs.routing.Space(ctx)
		if err != nil {
			return errors.Join(context.Cause(ctx), err)
		}
		if a.Span.Len() > space.Free+min(attr.Allocated, a.Span.Intersect(dfs.Span{End: attr.Size}).Len()) {
			return dfs.ErrNoSpace
		}
		if !a.Zero && (a.KeepSize || a.Span.End <= attr.Size) {
			return nil
		}
	}
	r := &resize{growOnly: true, through: h}
	if a.Zero {
		r.punch = a.Span
	}
	if !a.KeepSize {
		r.size = &a.Span.End
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.startResize(n, r)
	err := fs.awaitResize(ctx, n.file, r)
	r.abandoned = !r.done
	return err
}

func (fs *FS) awaitResize(ctx context.Context, f *file, r *resize) error {
	if err := fs.until(ctx, f, func() bool { return r.done }); !r.done {
		return err
	}
	return r.err
}

func (fs *FS) awaitDeferred(ctx context.Context, f *file) error {
	return fs.until(ctx, f, func() bool { return f.resizes.deferred == 0 })
}

func (fs *FS) startResize(n *node, r *resize) {
	f := n.file
	previous := f.resizes.last
	f.resizes.last = r
	fs.spawn(n, func() {
		r.err = fs.until(fs.running, f, func() bool { return previous == nil || previous.done })
		for again := r.err == nil; again; {
			life := fs.life
			r.err = fs.runResize(n, r)
			again = errors.Is(r.err, dfs.ErrExpired) && life != fs.life
		}
		if r.deferredIn != nil {
			if f.resizes.deferred--; r.err != nil {
				fs.lose(n, r.err)
			}
		}
		if f.resizes.last == r {
			f.resizes.last = nil
		}
		r.done = true
		f.signal()
	})
}

func (fs *FS) runResize(n *node, r *resize) error {
	f := n.file
	u, err := fs.acquire(fs.running, n, dfs.Everything, resizing)
	if err != nil {
		return err
	}
	defer u.release()
	switch {
	case r.abandoned:
		return dfs.ErrInterrupted
	case r.deferredIn != nil && r.deferredIn != u.life: // Others may have written since.
		return dfs.ErrIO.Errorf("the client's lease expired before a truncation was done")
	case r.through != nil && r.through.locksLost:
		return errLocksLost
	}
	f.resizes.cutting = true
	defer func() { f.resizes.cutting = false }()
	if err := fs.flush(fs.running, n); err != nil {
		return err
	}
	defer fs.beginChange(n)()
	if u.life != fs.life {
		return dfs.ErrExpired
	}

	request := &wire.Resize{Inode: uint64(n.id), Size: r.size, Punch: wire.NewSpan(r.punch), Now: n.stamp()}
	if r.size != nil && r.growOnly && *r.size <= n.size() {
		request.Size = nil
	}
	_, err = fs.call(fs.running, n.id, &wire.Request{Op: &wire.Request_Resize{Resize: request}})
	fs.noticeFence(u.life, err)
	if f.data != nil {
		f.data.Drop(r.punch)
		if request.Size != nil {
			f.data.Drop(dfs.Span{Start: *request.Size, End: dfs.Infinity})
		}
	}
	if err == nil && !r.abandoned { // The kernel sets the length itself.
		n.tell(n.size())
		for _, l := range f.pageLocks {
			l.believed = 0
		}
	}
	if r.abandoned { // Otherwise the kernel drops its own pages, after our answer.
		fs.refresh(n, dfs.Everything)
	}
	return err
}
