package namespace

import (
	"context"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/codec"
	"github.com/dfs/dfs/internal/dfs"
)

// Remains are the chunks of a file whose inode is gone. The inode goes first, so
// that no one can ever open a file that has lost some of its chunks.
type Remains struct {
	Inode  dfs.InodeID // in the key
	Layout []byte
	Reach  dfs.Span // the bytes whose chains may hold something of it
}

// Fields implements [codec.Value].
func (r *Remains) Fields(c *codec.Codec) {
	codec.Bytes(c, &r.Layout, maxField)
	spanFields(c, &r.Reach)
}

// ScanOrphans passes fn the inodes that have lost their last name.
func (s *Store) ScanOrphans(ctx context.Context, fn func([]dfs.InodeID)) error {
	return s.scanIDs(ctx, orphanTag, fn)
}

// Collect deletes those of the inodes that have no name; no client may have them
// pinned. It returns the remains of all of them, also from an earlier attempt.
func (tx *Tx) Collect(ids []dfs.InodeID, applied Expiries) []Remains {
	tx.fetch(inodeKeys(ids))

	var all []Remains
	for _, id := range ids {
		r := Remains{Inode: id}
		if in := tx.inode(id); in == nil {
			tx.load(idKey(remainsTag, id), &r)
		} else if in.Nlink == 0 {
			r = tx.destroy(in, applied)
		}
		if !r.Reach.Empty() {
			all = append(all, r)
		}
	}
	return all
}

func (tx *Tx) destroy(in *Inode, applied Expiries) Remains {
	tx.keep(in.ID, nil)
	tx.newInodes--
	tx.txn.Clear(idKey(inodeTag, in.ID))
	tx.txn.Clear(idKey(orphanTag, in.ID))
	if in.xattrs > 0 {
		tx.txn.ClearRange(under(xattrTag, uint64(in.ID)))
	}
	if in.extents > 0 {
		tx.txn.ClearRange(under(extentTag, uint64(in.ID)))
	}
	if in.Trim.Pending() {
		tx.txn.Clear(idKey(trimTag, in.ID))
	}
	if !in.IsFile() {
		return Remains{}
	}
	r := Remains{Inode: in.ID, Layout: in.Layout, Reach: dfs.Span{End: in.Size}}
	if in.CleanAt < applied || in.Generation > 0 { // a cut leaves its generation on the chain
		r.Reach = dfs.Everything
	}
	if !r.Reach.Empty() {
		tx.txn.Set(idKey(remainsTag, in.ID), encode(&r))
	}
	return r
}

// ScanRemains passes fn, page by page, the remains that are on record.
func (s *Store) ScanRemains(ctx context.Context, fn func([]Remains) error) error {
	return fdb.Scan(ctx, s.db, under(remainsTag), scanPage, func(page []fdb.KeyValue) error {
		all := make([]Remains, len(page))
		for i, kv := range page {
			all[i].Inode = dfs.InodeID(number(kv.Key, 0))
			if err := decode(kv.Key, kv.Value, &all[i]); err != nil {
				return err
			}
		}
		return fn(all)
	})
}

// ForgetRemains records that the chunks are gone.
func (tx *Tx) ForgetRemains(all []Remains) {
	for _, r := range all {
		tx.txn.Clear(idKey(remainsTag, r.Inode))
	}
}
