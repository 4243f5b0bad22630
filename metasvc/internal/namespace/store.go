// Package namespace is the file system's metadata in an [fdb.Store]: inodes,
// folders, xattrs, extents, and the records of clients and their mutations.
//
// It knows nothing of tokens or chunks. It checks types, names and limits;
// permissions are for the mounting kernel to check.
package namespace

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/sleep"
)

// formatVersion covers the layout of the keys.
const formatVersion = 1

const (
	firstBackoff = 200 * time.Microsecond
	maxBackoff   = 250 * time.Millisecond
)

// A Store is the namespace as one server uses it.
type Store struct {
	db    fdb.Store
	guard func(fdb.Reader) error
}

// New returns the namespace in db. guard, unless nil, runs in every transaction
// of [Store.Update] and refuses it by returning an error.
func New(db fdb.Store, guard func(fdb.Reader) error) *Store {
	if guard == nil {
		guard = func(fdb.Reader) error { return nil }
	}
	return &Store{db, guard}
}

// Format makes an empty namespace whose root belongs to the given user and
// group. If there is one already, the error is [dfs.ErrExists].
func Format(ctx context.Context, db fdb.Store, uid, gid uint32) error {
	born := time.Now().UnixNano()
	err := New(db, nil).Update(ctx, func(tx *Tx) error {
		if tx.get(formatKey) != nil {
			if root := tx.inode(dfs.RootInode); root != nil && root.Btime == born {
				return nil // an earlier attempt landed
			}
			return fmt.Errorf("format the metadata: a file system %w", dfs.ErrExists)
		}
		version := numeral(formatVersion)
		tx.put(formatKey, &version)
		root := newInode(dfs.RootInode, typeFolder|0o755, born)
		root.UID, root.GID = uid, gid
		tx.create(root)
		tx.setParent(root, root.ID)
		tx.add(lossKey, int64(db.LossEpoch()))
		return nil
	})
	if err != nil {
		return err
	}
	return db.Sync(ctx)
}

// CheckFormat returns an error unless the store holds a namespace that this
// program can use.
func (s *Store) CheckFormat(ctx context.Context) error {
	return s.View(ctx, func(tx *Tx) error {
		var version numeral
		if !tx.load(formatKey, &version) {
			return dfs.ErrNotFound.Errorf("the metadata store holds no file system: run dfs init")
		}
		return checkVersion(version)
	})
}

func checkVersion(version numeral) error {
	if version != formatVersion {
		return dfs.ErrVersion.Errorf("the file system's metadata has format %d, and this dfs knows %d: use a newer dfs",
			version, formatVersion)
	}
	return nil
}

// Sync returns once every commit that has returned is on disk.
func (s *Store) Sync(ctx context.Context) error { return s.db.Sync(ctx) }

// View runs fn on a consistent view, again if the store fails in passing.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) error {
	return fdb.Read(ctx, s.db, func(r fdb.Reader) error {
		tx := Tx{reader: r}
		return tx.verdict(fn(&tx))
	})
}

// Update runs fn in a transaction and commits it, again if that fails in
// passing. An attempt with an unknown outcome is first settled: it has then
// landed or never will, so fn sees which. Only the end of ctx, or a store that
// has failed for good, leaves it open.
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) error {
	for backoff := time.Duration(0); ; backoff = min(max(2*backoff, firstBackoff), maxBackoff) {
		var tx Tx
		err := s.attempt(ctx, &tx, fn)
		if !fdb.Retryable(err) {
			return err
		}
		if errors.Is(err, fdb.ErrCommitUnknown) {
			if err := s.settle(ctx, tx.anchor); err != nil {
				return fmt.Errorf("%w; then %w", fdb.ErrCommitUnknown, err)
			}
		}
		if !sleep.For(ctx, rand.N(backoff+1)) {
			return ctx.Err()
		}
	}
}

func (s *Store) attempt(ctx context.Context, tx *Tx, fn func(*Tx) error) error {
	a, err := s.db.Begin(ctx)
	if err != nil {
		return err
	}
	defer a.Cancel()
	if err := s.guard(a); err != nil {
		return err
	}
	tx.reader, tx.txn = a, a
	if err := tx.verdict(fn(tx)); err != nil {
		return err
	}
	tx.flush()
	_, err = a.Commit()
	return err
}

// settle makes every attempt under way that has read anchor fail.
func (s *Store) settle(ctx context.Context, anchor []byte) error {
	return fdb.Transact(ctx, s.db, func(tx fdb.Txn) error {
		tx.AddWriteConflict(fdb.KeyRange(anchor))
		return nil
	})
}

// ReserveSerials returns the first of n inode serial numbers that are never
// given out again, even after a power cut.
func (s *Store) ReserveSerials(ctx context.Context, n uint64) (first uint64, err error) {
	err = s.Update(ctx, func(tx *Tx) error {
		first = tx.counter(serialKey) + 1
		tx.add(serialKey, int64(n))
		return nil
	})
	if err != nil {
		return 0, err
	}
	return first, s.Sync(ctx)
}

// scanIDs passes fn, page by page, the inodes that have a key with the tag.
func (s *Store) scanIDs(ctx context.Context, tag byte, fn func([]dfs.InodeID)) error {
	return fdb.Scan(ctx, s.db, under(tag), scanPage, func(page []fdb.KeyValue) error {
		ids := make([]dfs.InodeID, len(page))
		for i, kv := range page {
			ids[i] = dfs.InodeID(number(kv.Key, 0))
		}
		fn(ids)
		return nil
	})
}
