package vfs

import (
	"context"
	"time"

	"github.com/dfs/dfs/fuse/internal/session"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// holder is the FS as its session sees it.
type holder struct {
	fs *FS
}

// Event stops the use of what a server takes back at once, and leaves the
// waiting to a goroutine: the stream must go on delivering meanwhile.
func (h holder) Event(from *session.Stream, event *wire.Event) {
	switch e := event.GetKind().(type) {
	case *wire.Event_Revoke:
		h.fs.meters.revokes++
		h.fs.revoke(from, e.Revoke)
	case *wire.Event_Invalidate:
		if !e.Invalidate.GetOwn() {
			h.fs.meters.invalidations++
		}
		h.fs.invalidate(from, e.Invalidate)
	case *wire.Event_Probe:
		h.fs.probe(from, e.Probe)
	case *wire.Event_Recall:
		h.fs.orphaned(h.fs.getOrAdd(dfs.InodeID(e.Recall.GetInode())))
	}
}

func (fs *FS) revoke(from *session.Stream, r *wire.Revoke) {
	ack := &wire.Ack{Id: r.GetId()}
	n := fs.peek(dfs.InodeID(r.GetInode()))
	if n == nil {
		from.Ack(ack)
		return
	}
	takesAttr, takesSize := n.hasAttr && r.GetAttr(), n.hasSize && r.GetSize()
	n.hasAttr, n.hasSize = n.hasAttr && !takesAttr, n.hasSize && !takesSize
	if r.GetNames() {
		fs.dropNames(n)
	}
	if r.GetUnpin() {
		fs.recalled = append(fs.recalled, n.id)
	}
	span, t := r.GetData().Span().RoundOut(kernelPage), takesAll
	if r.GetKeepRead() {
		t = takesWrite
	}
	var b *barrier
	if n.file == nil {
		n.dropTokens(span, t)
	} else if !span.Empty() {
		b = n.file.raise(span, t)
		b.lenient = t == takesAll && span.End == dfs.Infinity && (n.attrLent != 0 || len(n.file.paged) > 0)
	}
	attrs := (r.GetAttr() || r.GetSize()) && n.attrLent != 0
	names := r.GetNames() && n.namesLent.any()
	if b == nil && !attrs && !names {
		from.Ack(ack)
		return
	}
	life := fs.life
	n.countLeaving(takesAttr, takesSize, 1)
	fs.spawn(n, func() {
		if attrs {
			fs.withdrawAttr(n)
		}
		if life == fs.life {
			n.countLeaving(takesAttr, takesSize, -1)
		}
		if names {
			fs.outliveNames(n)
		}
		if b != nil {
			fs.surrender(n, b)
		}
		fs.ackUnlessClosed(from, ack)
	})
}

func (n *node) countLeaving(attr, size bool, delta int32) {
	if attr {
		n.attrLeaving += delta
	}
	if size {
		n.sizeLeaving += delta
	}
}

// ackUnlessClosed acknowledges work that Close may have cut short.
func (fs *FS) ackUnlessClosed(from *session.Stream, ack *wire.Ack) {
	if fs.running.Err() == nil {
		from.Ack(ack)
	}
}

func (fs *FS) invalidate(from *session.Stream, inv *wire.Invalidate) {
	ack, name := &wire.Ack{Id: inv.GetId()}, string(inv.GetName())
	dir := fs.peek(dfs.InodeID(inv.GetDir()))
	old, _ := dir.cachedName(keyOf(name))
	if dir != nil {
		fs.doubtName(dir.id, name)
	}
	if dir == nil || inv.GetOwn() { // The kernel follows its own changes.
		from.Ack(ack)
		return
	}
	if dir.lookups > 0 {
		lent := dir.lent()
		if lent.theirs = time.Now(); dir.isLent(name) {
			lent.ours = lent.theirs // Withdrawals are worth avoiding too.
		}
	}
	// A dataset mount cannot tell whether the kernel is using the names.
	if c := dir.names; c != nil && (!fs.kernel.Dataset || !dir.namesLent.any()) {
		if old.Inode != 0 {
			c.idle.removals++
		}
		switch c.idle.changes++; {
		case c.idle.removals > maxIdleRemovals:
			fs.shedFiles(dir)
			fs.releaseNames(dir)
		case c.idle.changes > maxIdleChanges:
			fs.releaseNames(dir)
		}
	}
	if !dir.isLent(name) {
		from.Ack(ack)
		return
	}
	fs.spawn(dir, func() {
		fs.withdrawName(dir, name)
		fs.ackUnlessClosed(from, ack)
	})
}

func (fs *FS) probe(from *session.Stream, p *wire.Probe) {
	ack := &wire.Ack{Id: p.GetId()}
	n := fs.peek(dfs.InodeID(p.GetInode()))
	switch {
	case n == nil:
		from.Ack(ack)
	case fs.releaseIdleWrite(n):
		if p.GetFlush() {
			ack.Code = n.file.lossCode()
		}
		from.Ack(ack)
	case !p.GetFlush():
		if ack.Uncommitted = n.uncommitted(); !n.lentBehindWrites() {
			from.Ack(ack)
			return
		}
		version := n.stored.version
		fs.spawn(n, func() {
			// Writes that come meanwhile stay out of the answer, since the kernel may be lent
			// a length again before them. But an old length must not follow a truncation.
			if fs.withdrawAttr(n); n.stored.version != version || n.changes > 0 {
				ack.Uncommitted = n.uncommitted()
			}
			fs.ackUnlessClosed(from, ack)
		})
	default:
		fs.spawn(n, func() {
			_ = fs.flush(context.Background(), n) // fails only once the client is closed
			ack.Code = n.file.lossCode()
			fs.ackUnlessClosed(from, ack)
		})
	}
}

// lossCode is the code of a loss that no program has heard of yet, or zero.
func (f *file) lossCode() uint32 {
	if f == nil || f.loss == nil || f.lossReported {
		return 0
	}
	return uint32(dfs.CodeOf(f.loss))
}
