package vfs

import (
	"context"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// Attr is an inode's attributes, with every write that has returned.
type Attr struct {
	Inode                      dfs.InodeID
	Mode, UID, GID             uint32
	Nlink, Rdev                uint32
	Size, Allocated            uint64
	Atime, Mtime, Ctime, Btime time.Time

	// Lifetime is how long the kernel may keep them.
	Lifetime time.Duration
}

// attr merges the stored attributes with our own uncommitted writes, and with
// those that a server has found at other clients. state may be nil.
func (n *node) attr(state *wire.InodeState) Attr {
	s := &n.stored
	a := Attr{
		Inode: n.id, Mode: s.mode, UID: s.uid, GID: s.gid, Nlink: s.nlink, Rdev: s.rdev,
		Size: s.size, Allocated: s.allocated,
		Atime: time.Unix(s.atime, int64(s.atimeNanos)), Mtime: time.Unix(s.mtime, int64(s.mtimeNanos)),
		Ctime: time.Unix(0, s.ctime), Btime: time.Unix(0, s.btime),
	}
	own, others := n.uncommitted(), state.GetOthers()
	if n.hasSize || dfs.Generation(state.GetAttr().GetGeneration()) != s.generation {
		others = nil // They have been committed since.
	}
	a.Size = max(a.Size, own.GetSize(), others.GetSize())
	a.Allocated = min(a.Allocated+own.GetAllocated()+others.GetAllocated(), wholePages(a.Size))
	if written := max(own.GetTime(), others.GetTime()); written > s.dataTime {
		a.Mtime, a.Ctime = time.Unix(0, written), time.Unix(0, max(written, s.ctime))
	}
	return a
}

// StoredAttr returns attributes as the store has them, without uncommitted writes.
func StoredAttr(a *wire.Attr) Attr {
	n := node{id: dfs.InodeID(a.GetInode()), stored: decodeAttr(a)}
	return n.attr(nil)
}

func wholePages(size uint64) uint64 { return dfs.Span{End: size}.RoundOut(dfs.PageSize).End }

// size is a lower bound of the file's length under any data token, and exact
// under one that runs from there to infinity.
func (n *node) size() uint64 {
	if n.file != nil {
		return max(n.stored.size, n.file.writes.size)
	}
	return n.stored.size
}

// stamp returns the time for a change of n. It is later than every change that
// we know of, even if the clock that stamped those runs ahead of ours.
func (n *node) stamp() int64 {
	now := max(time.Now().UnixNano(), n.stored.ctime+1)
	if n.file != nil {
		now = max(now, n.file.writes.time+1)
	}
	return now
}

// Stat returns an inode's attributes.
func (fs *FS) Stat(ctx context.Context, id dfs.InodeID) (Attr, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for {
		// The kernel checks attributes before it serves a name or a page, so
		// holding them back keeps it from serving those that are being purged.
		if err := fs.awaitPurge(ctx); err != nil {
			return Attr{}, err
		}
		life := fs.life
		if n := fs.peek(id); n != nil && n.file != nil {
			fs.briefly(n.file, promptly, func() bool { return !n.file.finishingPaging() })
		}
		if err := fs.catchUp(ctx, fs.peek(id)); err != nil {
			return Attr{}, err
		}
		n, state, err := fs.stat(ctx, id)
		if err != nil {
			return Attr{}, err
		}
		if life == fs.life {
			a := fs.lendAttr(n, state)
			return a, fs.showGrowth(ctx, n, a)
		}
	}
}

// catchUp serves a program that follows what another mount writes. The kernel
// asks for attributes before each read; getting the read's token now brings them
// too, and saves asking the writer twice.
func (fs *FS) catchUp(ctx context.Context, n *node) error {
	if n == nil || !n.isOpen() || n.file.followed.Empty() || n.current() {
		return nil
	}
	s := n.file.followed
	n.file.followed = dfs.Span{}
	n.refs++
	defer func() { n.refs-- }()
	u, err := fs.acquire(ctx, n, s, reading)
	if err == nil {
		u.release()
	}
	return err
}

// stat makes an inode's node current. If that took a reply, it returns the
// inode's part of it too.
func (fs *FS) stat(ctx context.Context, id dfs.InodeID) (*node, *wire.InodeState, error) {
	if n := fs.peek(id); n != nil && n.file != nil {
		if err := fs.awaitDeferred(ctx, n.file); err != nil {
			return nil, nil, err
		}
	}
	if err := fs.ready(ctx); err != nil {
		return nil, nil, err
	}
	if n := fs.get(id); n.current() {
		fs.meters.attrs.Hits++
		return n, nil, nil
	}
	fs.meters.attrs.Misses++
	reply, err := fs.call(ctx, id, &wire.Request{Op: &wire.Request_GetAttr{GetAttr: &wire.GetAttr{Inode: uint64(id)}}})
	if err != nil {
		return nil, nil, err
	}
	return fs.peek(id), stateOf(reply, id), nil
}

// Readlink returns the target of a symbolic link, which never changes.
func (fs *FS) Readlink(id dfs.InodeID) (string, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n, err := fs.looked(id)
	if err != nil {
		return "", err
	}
	if n.stored.target == "" {
		return "", dfs.ErrInvalid
	}
	return n.stored.target, nil
}

// A Change names the attributes to set.
type Change struct {
	Mode, UID, GID *uint32
	Atime, Mtime   *time.Time
	Size           *uint64

	// Through is the open file that the change is made on, if there is one.
	Through *Handle
}

// SetAttr changes attributes and returns them all, without a lifetime.
func (fs *FS) SetAttr(ctx context.Context, id dfs.InodeID, change Change) (Attr, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n, err := fs.looked(id)
	if err != nil {
		return Attr{}, err
	}
	n.refs++
	defer func() { n.refs-- }()

	size, through := change.Size, change.Through
	change.Size, change.Through = nil, nil
	var state *wire.InodeState
	if size == nil || change != (Change{}) {
		if state, err = fs.setAttr(ctx, n, change); err != nil {
			return Attr{}, err
		}
	}
	if size == nil {
		return n.impose(n.attr(state)), nil
	}
	if err := fs.truncate(ctx, n, *size, through); err != nil {
		return Attr{}, err
	}
	a := n.attr(nil)
	a.Size = *size // also when the truncation was deferred
	return n.impose(a), nil
}

func (fs *FS) setAttr(ctx context.Context, n *node, change Change) (*wire.InodeState, error) {
	if change.Mtime != nil && n.isRegular() {
		// Other writers commit first, or their older times would land on top.
		u, err := fs.acquire(ctx, n, dfs.Everything, reading)
		if err != nil {
			return nil, err
		}
		defer u.release()
	}
	defer fs.beginChange(n)()
	reply, err := fs.call(ctx, n.id, &wire.Request{Op: &wire.Request_SetAttr{SetAttr: &wire.SetAttr{
		Inode: uint64(n.id), Mode: change.Mode, Uid: change.UID, Gid: change.GID,
		Atime: timestamp(change.Atime), Mtime: timestamp(change.Mtime), Now: n.stamp(),
	}}})
	return stateOf(reply, n.id), err
}

// beginChange keeps n's attributes out of use until a change of ours is answered.
// It may wait. We keep our token meanwhile, but other clients can see the change
// before we hear of it, and a stat here must not go back behind theirs.
func (fs *FS) beginChange(n *node) (end func()) {
	n.changes++
	n.refs++
	fs.withdrawAttr(n)
	return func() {
		n.changes--
		n.refs--
	}
}

func timestamp(t *time.Time) *wire.Timestamp {
	if t == nil {
		return nil
	}
	return &wire.Timestamp{Seconds: t.Unix(), Nanos: uint32(t.Nanosecond())}
}
