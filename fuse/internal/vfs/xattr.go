package vfs

import (
	"context"
	"maps"
	"slices"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// maxCachedXattrs bounds the bytes of extended attributes kept for an inode that
// is not open.
const maxCachedXattrs = 1024

// An xattrCache is all of an inode's extended attributes at one version.
type xattrCache struct {
	version uint64
	values  map[string][]byte // not changed once made
}

// xattrs also brings n's mode up to date.
func (fs *FS) xattrs(ctx context.Context, n *node) (map[string][]byte, error) {
	if err := fs.ready(ctx); err != nil {
		return nil, err
	}
	if n.attrCurrent() && n.stored.xattrs == 0 {
		return map[string][]byte{}, nil
	}
	if n.attrCurrent() && n.xattrs != nil && n.xattrs.version == n.stored.version {
		return n.xattrs.values, nil
	}
	reply, err := fs.call(ctx, n.id, &wire.Request{Op: &wire.Request_GetXattrs{GetXattrs: &wire.GetXattrs{Inode: uint64(n.id)}}})
	if err != nil {
		return nil, err
	}
	values, size := map[string][]byte{}, 0
	for _, x := range reply.GetXattrs() {
		values[string(x.GetName())] = x.GetValue()
		size += len(x.GetName()) + len(x.GetValue())
	}
	n.xattrs = nil
	if state := stateOf(reply, n.id); state != nil && size > 0 && (size <= maxCachedXattrs || n.isOpen()) {
		n.xattrs = &xattrCache{state.GetAttr().GetVersion(), values}
	}
	return values, nil
}

func (fs *FS) lockedXattrs(ctx context.Context, id dfs.InodeID) (map[string][]byte, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n, err := fs.looked(id)
	if err != nil {
		return nil, err
	}
	values, err := fs.xattrs(ctx, n)
	if n.hasAttr && fs.kernel.Kernel != nil {
		fs.noteAttrLoan(n) // The kernel keeps ACLs.
	}
	return values, err
}

// GetXattr returns an extended attribute, which the caller must not change.
func (fs *FS) GetXattr(ctx context.Context, id dfs.InodeID, name string) ([]byte, error) {
	values, err := fs.lockedXattrs(ctx, id)
	value, ok := values[name]
	if err == nil && !ok {
		err = dfs.ErrNoXattr
	}
	return value, err
}

// ListXattrs returns the names of an inode's extended attributes, sorted.
func (fs *FS) ListXattrs(ctx context.Context, id dfs.InodeID) ([]string, error) {
	values, err := fs.lockedXattrs(ctx, id)
	return slices.Sorted(maps.Keys(values)), err
}

// SetXattr sets or removes an extended attribute.
func (fs *FS) SetXattr(ctx context.Context, change *wire.SetXattr) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.setXattr(ctx, change)
}

func (fs *FS) setXattr(ctx context.Context, change *wire.SetXattr) error {
	switch {
	case len(change.GetName()) > dfs.MaxXattrName:
		return dfs.ErrRange
	case len(change.GetValue()) > dfs.MaxXattrValue:
		return dfs.ErrTooBig
	}
	id := dfs.InodeID(change.GetInode())
	if n := fs.peek(id); n != nil {
		defer fs.beginChange(n)()
	}
	_, err := fs.call(ctx, id, &wire.Request{Op: &wire.Request_SetXattr{SetXattr: change}})
	return err
}

// Layout returns a file's layout or a folder's template, as an encoded wire.Layout.
func (fs *FS) Layout(ctx context.Context, id dfs.InodeID) ([]byte, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n, _, err := fs.stat(ctx, id)
	if err != nil {
		return nil, err
	}
	return []byte(n.stored.layout.Value()), nil
}

// SetLayout sets a folder's template.
func (fs *FS) SetLayout(ctx context.Context, id dfs.InodeID, encoded []byte) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	_, err := fs.call(ctx, id, &wire.Request{Op: &wire.Request_SetLayout{SetLayout: &wire.SetLayout{Inode: uint64(id), Layout: encoded}}})
	return err
}
