package vfs

import (
	"syscall"
	"unique"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// A node is what the client knows of an inode. While it exists, the server keeps
// the inode from being collected. A client has hundreds of thousands, so what
// only some need hangs off a pointer.
type node struct {
	id     dfs.InodeID
	stored storedAttr // the newest that a server has sent; current only under tokens

	// The tokens held.
	hasAttr, hasSize bool
	read, write      dfs.Spans // read includes write
	names            *nameCache

	// Revokes of the attribute token, and of its size half, not yet acknowledged.
	attrLeaving, sizeLeaving int32

	changes int32  // of its attributes, that we have asked for and that are unanswered
	refs    int32  // calls and handles that are using the node
	lookups uint64 // references that Forget gives back
	orphan  bool   // it has no name left
	shed    bool   // it is to be released as soon as the kernel forgets it

	// Where it was last found.
	parent dfs.InodeID
	name   string

	// Where the kernel was last given it, and where before.
	shownAt place
	former  *formerPlaces

	// attrLent is non-zero while the kernel may have the attributes, and changes
	// each time that it is given them.
	attrLent  uint32
	told      uint64 // the length that it was last given
	toldMost  uint64 // the most that it may believe, since it can discard what it is given
	shown     shownAttr
	namesLent *lentNames

	file   *file
	xattrs *xattrCache
}

// storedAttr is a wire.Attr in less memory.
type storedAttr struct {
	version                             uint64
	size, allocated                     uint64
	generation                          dfs.Generation
	atime, mtime                        int64 // seconds
	ctime, btime, dataTime              int64
	parent                              dfs.InodeID
	layout                              unique.Handle[string]
	target                              string
	atimeNanos, mtimeNanos              uint32
	mode, uid, gid, nlink, rdev, xattrs uint32
}

func decodeAttr(a *wire.Attr) storedAttr {
	return storedAttr{
		version: a.GetVersion(), size: a.GetSize(), allocated: a.GetAllocated(),
		generation: dfs.Generation(a.GetGeneration()),
		atime:      a.GetAtime().GetSeconds(), atimeNanos: a.GetAtime().GetNanos(),
		mtime: a.GetMtime().GetSeconds(), mtimeNanos: a.GetMtime().GetNanos(),
		ctime: a.GetCtime(), btime: a.GetBtime(), dataTime: a.GetDataTime(),
		parent: dfs.InodeID(a.GetParent()),
		layout: unique.Make(string(a.GetLayout())), target: string(a.GetTarget()),
		mode: a.GetMode(), uid: a.GetUid(), gid: a.GetGid(), nlink: a.GetNlink(), rdev: a.GetRdev(),
		xattrs: a.GetXattrCount(),
	}
}

func (n *node) known() bool     { return n.stored.mode != 0 }
func (n *node) isDir() bool     { return n.stored.mode&syscall.S_IFMT == syscall.S_IFDIR }
func (n *node) isRegular() bool { return n.stored.mode&syscall.S_IFMT == syscall.S_IFREG }

// current reports whether the node's attributes need no server's word.
func (n *node) current() bool { return n != nil && n.attrCurrent() && n.hasSize }

// attrCurrent is current for all but what writes change.
func (n *node) attrCurrent() bool { return n.hasAttr && n.changes == 0 }

// peek returns nil for an inode that is not cached.
func (fs *FS) peek(id dfs.InodeID) *node {
	n, _ := fs.nodes.Peek(id)
	return n
}

// get is peek for an inode that a caller is using.
func (fs *FS) get(id dfs.InodeID) *node {
	n, _ := fs.nodes.Get(id)
	return n
}

func (fs *FS) getOrAdd(id dfs.InodeID) *node {
	n := fs.get(id)
	if n == nil {
		n = &node{id: id}
		fs.nodes.Add(id, n)
	}
	return n
}

// looked returns the node of an inode that the caller has looked up.
func (fs *FS) looked(id dfs.InodeID) (*node, error) {
	if n := fs.get(id); n != nil && n.known() {
		return n, nil
	}
	return nil, dfs.ErrGone
}

// Forget gives back references that came with entries.
func (fs *FS) Forget(id dfs.InodeID, count uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.peek(id)
	if n == nil {
		return
	}
	if n.lookups -= min(count, n.lookups); n.lookups == 0 {
		fs.kernelForgot(n)
		if n.shed && n.bare() {
			fs.release(n)
		}
	}
}
