package namespace

import (
	"fmt"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/dfs"
)

// MaxListPage is the most entries that List returns, but for equal cookies.
const MaxListPage = 4096

// Inode returns an inode. The error is [dfs.ErrGone] once it is collected.
func (tx *Tx) Inode(id dfs.InodeID) (*Inode, error) {
	if in := tx.inode(id); in != nil {
		return in, nil
	}
	return nil, fmt.Errorf("inode %d: %w", id, dfs.ErrGone)
}

// File is Inode for a regular file.
func (tx *Tx) File(id dfs.InodeID) (*Inode, error) {
	in, err := tx.Inode(id)
	switch {
	case err != nil:
		return nil, err
	case in.IsFolder():
		return nil, dfs.ErrIsDir
	case !in.IsFile():
		return nil, fmt.Errorf("inode %d is not a regular file: %w", id, dfs.ErrInvalid)
	}
	return in, nil
}

func (tx *Tx) folder(id dfs.InodeID) (*Inode, error) {
	in, err := tx.Inode(id)
	if err == nil && !in.IsFolder() {
		return nil, dfs.ErrNotDir
	}
	return in, err
}

func (tx *Tx) entry(n Name) Entry {
	e := Entry{Name: n}
	tx.load(entryKey(n), &e)
	return e
}

// Lookup returns the entry of a name, which may say that it is missing.
func (tx *Tx) Lookup(n Name) (Entry, error) {
	if err := dfs.CheckName(n.Name); err != nil {
		return Entry{}, err
	}
	e := tx.entry(n)
	if e.Inode != 0 {
		return e, nil
	}
	_, err := tx.folder(n.Dir)
	return e, err
}

// List returns about limit entries whose cookies are above after, and whether
// they are the last. A page never ends between equal cookies.
func (tx *Tx) List(dir dfs.InodeID, after dfs.Cookie, limit int) (entries []Entry, end bool, err error) {
	if limit <= 0 || limit > MaxListPage {
		limit = MaxListPage
	}
	r := under(entryTag, uint64(dir))
	r.Begin = key(entryTag, "", uint64(dir), uint64(min(after, dfs.AfterNames))+1)
	pairs := tx.page(r, limit+1)
	for limit < len(pairs) && number(pairs[limit].Key, 1) == number(pairs[limit-1].Key, 1) {
		limit++
		pairs = tx.page(r, limit+1)
	}
	if len(pairs) == 0 {
		_, err := tx.folder(dir)
		return nil, true, err
	}
	entries = make([]Entry, min(limit, len(pairs)))
	for i := range entries {
		entries[i].Name = Name{dir, string(tail(pairs[i].Key, 2))}
		tx.ok(decode(pairs[i].Key, pairs[i].Value, &entries[i]))
	}
	return entries, len(pairs) <= limit, nil
}

// Inodes reads, in one round trip of a view, those of the inodes that exist.
func (tx *Tx) Inodes(ids []dfs.InodeID) []*Inode {
	if len(ids) == 0 {
		return nil
	}
	keys := inodeKeys(ids)
	values, err := tx.reader.GetMany(keys...)
	if !tx.ok(err) {
		return nil
	}
	all := make([]Inode, len(ids))
	found := make([]*Inode, 0, len(ids))
	for i, value := range values {
		all[i].ID = ids[i]
		if value != nil && tx.ok(decode(keys[i], value, &all[i])) {
			found = append(found, &all[i])
		}
	}
	return found
}

// CountInodes returns how many inodes exist.
func (tx *Tx) CountInodes() uint64 { return uint64(max(0, fdb.Counter(tx.get(inodesKey)))) }
