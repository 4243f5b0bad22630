package namespace

import (
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/wire"
)

// Subject returns the inode whose owner runs a request, or zero if it has none.
func Subject(r *wire.Request) dfs.InodeID {
	switch op := r.GetOp().(type) {
	case *wire.Request_Lookup:
		return dfs.InodeID(op.Lookup.GetDir())
	case *wire.Request_GetAttr:
		return dfs.InodeID(op.GetAttr.GetInode())
	case *wire.Request_List:
		return dfs.InodeID(op.List.GetDir())
	case *wire.Request_Make:
		return dfs.InodeID(op.Make.GetDir())
	case *wire.Request_Link:
		return dfs.InodeID(op.Link.GetDir())
	case *wire.Request_Remove:
		return dfs.InodeID(op.Remove.GetDir())
	case *wire.Request_Rename:
		return dfs.InodeID(op.Rename.GetDir())
	case *wire.Request_SetAttr:
		return dfs.InodeID(op.SetAttr.GetInode())
	case *wire.Request_Resize:
		return dfs.InodeID(op.Resize.GetInode())
	case *wire.Request_GetXattrs:
		return dfs.InodeID(op.GetXattrs.GetInode())
	case *wire.Request_SetXattr:
		return dfs.InodeID(op.SetXattr.GetInode())
	case *wire.Request_SetLayout:
		return dfs.InodeID(op.SetLayout.GetInode())
	case *wire.Request_Acquire:
		return dfs.InodeID(op.Acquire.GetInode())
	case *wire.Request_Commit:
		return dfs.InodeID(op.Commit.GetInode())
	case *wire.Request_Sync:
		return dfs.InodeID(op.Sync.GetInode())
	case *wire.Request_Seek:
		return dfs.InodeID(op.Seek.GetInode())
	case *wire.Request_Lock:
		return dfs.InodeID(op.Lock.GetLock().GetInode())
	}
	return 0
}

// namesOf returns the names that a request changes.
func namesOf(r *wire.Request) []Name {
	switch op := r.GetOp().(type) {
	case *wire.Request_Make:
		return []Name{nameOf(op.Make.GetDir(), op.Make.GetName())}
	case *wire.Request_Link:
		return []Name{nameOf(op.Link.GetDir(), op.Link.GetName())}
	case *wire.Request_Remove:
		return []Name{nameOf(op.Remove.GetDir(), op.Remove.GetName())}
	case *wire.Request_Rename:
		return []Name{nameOf(op.Rename.GetDir(), op.Rename.GetName()), nameOf(op.Rename.GetNewDir(), op.Rename.GetNewName())}
	}
	return nil
}
