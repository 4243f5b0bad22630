package vfs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// An Entry is the inode behind a name. Each carries one reference, which keeps
// the inode usable after its last name has gone, until Forget.
type Entry struct {
	Attr

	// NameLifetime is how long the kernel may keep the name.
	NameLifetime time.Duration

	// Elsewhere says that the kernel has lately known the inode under another name.
	Elsewhere bool
}

// Root returns the top folder.
func (fs *FS) Root(ctx context.Context) (Entry, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n, state, err := fs.stat(ctx, dfs.RootInode)
	if err != nil {
		return Entry{}, err
	}
	n.lookups++
	return Entry{Attr: n.attr(state)}, nil
}

// Lookup finds a name in a folder.
func (fs *FS) Lookup(ctx context.Context, dir dfs.InodeID, name string) (Entry, error) {
	if err := dfs.CheckName(name); err != nil {
		return Entry{}, err
	}
	key := keyOf(name)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for {
		entry, reply, err := fs.resolve(ctx, dir, key)
		if err != nil {
			return Entry{}, err
		}
		if entry.Inode == 0 {
			return Entry{}, dfs.ErrNotFound
		}
		n, state, err := fs.follow(ctx, entry.Inode, reply)
		if errors.Is(err, dfs.ErrGone) {
			fs.doubtName(dir, name) // It was removed while we asked.
			continue
		}
		if err != nil {
			return Entry{}, err
		}
		return fs.enter(dir, key, n, fs.lendAttr(n, state)), nil
	}
}

// resolve returns a name's entry, and the reply that it came in, if any.
func (fs *FS) resolve(ctx context.Context, dir dfs.InodeID, key DirEntry) (DirEntry, *wire.Reply, error) {
	if err := fs.ready(ctx); err != nil {
		return key, nil, err
	}
	parent := fs.get(dir)
	if entry, known := parent.cachedName(key); known && fs.changing[place{dir, key.Name}] == 0 {
		parent.names.idle = idleness{}
		fs.meters.names.Hits++
		return entry, nil, nil
	}
	fs.meters.names.Misses++
	reply, err := fs.call(ctx, dir, &wire.Request{Op: &wire.Request_Lookup{Lookup: &wire.Lookup{Dir: uint64(dir), Name: []byte(key.Name)}}})
	if err != nil {
		return key, nil, err
	}
	if len(reply.GetEntries()) == 0 {
		return key, nil, fmt.Errorf("look up %q: the reply has no entry: %w", key.Name, dfs.ErrIO)
	}
	entry := decodeEntry(reply.GetEntries()[0])
	if parent = fs.peek(dir); parent != nil && parent.names != nil {
		parent.names.idle = idleness{}
		if entry.Inode == 0 {
			fs.listAfterMisses(parent)
		}
	}
	return entry, reply, nil
}

// follow returns the node of an inode that a reply names. One that another
// server owns is not in the reply.
func (fs *FS) follow(ctx context.Context, id dfs.InodeID, reply *wire.Reply) (*node, *wire.InodeState, error) {
	if state := stateOf(reply, id); state != nil {
		return fs.peek(id), state, nil
	}
	return fs.stat(ctx, id)
}

// enter hands out a reference to n.
func (fs *FS) enter(dir dfs.InodeID, key DirEntry, n *node, attr Attr) Entry {
	elsewhere := n.showAt(place{dir, key.Name})
	if n.lookups++; n.lookups == 1 {
		n.shown = shownAttr{attr.Size, attr.Mode, attr.UID, attr.GID}
	}
	if n.parent != dir || n.name != key.Name {
		n.parent, n.name = dir, key.Name
	}
	if n.shed = false; !n.orphan {
		delete(fs.unwanted, n)
	}
	return Entry{attr, fs.lendName(dir, key, n), elsewhere}
}

// enterMade finishes a call that has given an inode a name. The attributes get
// no lifetime: the kernel does not check those of such a reply against
// withdrawals that have overtaken it.
func (fs *FS) enterMade(ctx context.Context, dir dfs.InodeID, name string, id dfs.InodeID, reply *wire.Reply) (Entry, error) {
	n, state, err := fs.follow(ctx, id, reply)
	if errors.Is(err, dfs.ErrGone) {
		err = dfs.ErrNotFound
	}
	if err != nil {
		return Entry{}, err
	}
	return fs.enter(dir, keyOf(name), n, n.attr(state)), nil
}

// beginNameChange is beginChange for a name. It cannot withdraw one that the kernel
// has been lent, since our own caller holds the folder's lock.
func (fs *FS) beginNameChange(p place) (end func()) {
	fs.noteChange(p.dir)
	fs.changing[p]++
	return func() {
		if fs.changing[p]--; fs.changing[p] == 0 {
			delete(fs.changing, p)
		}
	}
}

// A Creation describes a new file of any type.
type Creation struct {
	Mode     uint32 // with the type
	Umask    uint32
	UID, GID uint32
	Rdev     uint32
	Target   string // of a symbolic link
	Reuse    bool   // an existing name is no error
	Write    bool   // the file is about to be written
}

// Make creates a file, and reports whether the name was there already.
func (fs *FS) Make(ctx context.Context, dir dfs.InodeID, name string, c Creation) (_ Entry, existed bool, _ error) {
	if err := dfs.CheckName(name); err != nil {
		return Entry{}, false, err
	}
	if len(c.Target) > dfs.MaxTargetLength {
		return Entry{}, false, dfs.ErrNameTooLong
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	defer fs.beginNameChange(place{dir, name})()
	for {
		reply, err := fs.call(ctx, dir, &wire.Request{Op: &wire.Request_Make{Make: &wire.Make{
			Dir: uint64(dir), Name: []byte(name), Mode: c.Mode, Umask: c.Umask, Uid: c.UID, Gid: c.GID,
			Rdev: c.Rdev, Target: []byte(c.Target), Exclusive: !c.Reuse, Write: c.Write,
		}}})
		if err != nil {
			return Entry{}, false, err
		}
		entry, err := fs.enterMade(ctx, dir, name, dfs.InodeID(reply.GetInode()), reply)
		if !reply.GetExisted() || !errors.Is(err, dfs.ErrNotFound) {
			return entry, reply.GetExisted(), err
		}
	}
}

// Link gives an inode a further name.
func (fs *FS) Link(ctx context.Context, id, dir dfs.InodeID, name string) (Entry, error) {
	if err := dfs.CheckName(name); err != nil {
		return Entry{}, err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	defer fs.beginNameChange(place{dir, name})()
	reply, err := fs.call(ctx, dir, &wire.Request{Op: &wire.Request_Link{Link: &wire.Link{Dir: uint64(dir), Name: []byte(name), Inode: uint64(id)}}})
	if err != nil {
		return Entry{}, err
	}
	return fs.enterMade(ctx, dir, name, id, reply)
}

// Remove takes a name out of a folder: that of an empty folder if directory is
// set, and that of any other file if not.
func (fs *FS) Remove(ctx context.Context, dir dfs.InodeID, name string, directory bool) error {
	if err := dfs.CheckName(name); err != nil {
		return err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	defer fs.beginNameChange(place{dir, name})()
	_, err := fs.call(ctx, dir, &wire.Request{Op: &wire.Request_Remove{Remove: &wire.Remove{Dir: uint64(dir), Name: []byte(name), Directory: directory}}})
	return err
}

// A Move describes a rename.
type Move struct {
	Dir, NewDir         dfs.InodeID
	Name, NewName       string
	NoReplace, Exchange bool
}

// Rename moves a name.
func (fs *FS) Rename(ctx context.Context, m Move) error {
	if err := errors.Join(dfs.CheckName(m.Name), dfs.CheckName(m.NewName)); err != nil {
		return err
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	defer fs.beginNameChange(place{m.Dir, m.Name})()
	defer fs.beginNameChange(place{m.NewDir, m.NewName})()
	defer fs.moveLentNames(m)()
	reply, err := fs.call(ctx, m.Dir, &wire.Request{Op: &wire.Request_Rename{Rename: &wire.Rename{
		Dir: uint64(m.Dir), Name: []byte(m.Name), NewDir: uint64(m.NewDir), NewName: []byte(m.NewName),
		NoReplace: m.NoReplace, Exchange: m.Exchange,
	}}})
	fs.followRename(m, reply)
	return err
}

// SyncMetadata returns once an inode, and a folder's names, are on disk.
func (fs *FS) SyncMetadata(ctx context.Context, id dfs.InodeID) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.syncInode(ctx, id)
}

func (fs *FS) syncInode(ctx context.Context, id dfs.InodeID) error {
	_, err := fs.call(ctx, id, &wire.Request{Op: &wire.Request_Sync{Sync: &wire.SyncInode{Inode: uint64(id)}}})
	return err
}
