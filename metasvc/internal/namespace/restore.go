package namespace

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/dfs"
)

// A restored store takes its inode serials from the clock. The rate is more than
// any cluster uses, and leaves serials for 69 years.
const serialsPerMilli = 1 << 10

var serialEpoch = time.Date(2025, time.January, 1, 0, 0, 0, 0, time.UTC)

// SessionKeys returns the records of clients and of their requests, which servers
// tidy long after the last change. A restore ends every session, so a backup need
// not read them at one moment with the rest.
func SessionKeys() []fdb.Range { return []fdb.Range{under(clientTag), under(resultTag)} }

// A Restorer rewrites the pairs of a backup for a new store.
//
// The cluster may have gone on after the backup, and storage then holds inode ids
// and generations that the backup knows nothing of. Only the clock is sure to be
// past them, however often one backup is restored, so both leap to it.
type Restorer struct {
	generation       dfs.Generation
	serial, expiries uint64
	formatted        bool
}

// NewRestorer returns a Restorer for a restore that begins now.
func NewRestorer(now time.Time) (*Restorer, error) {
	millis := now.Sub(serialEpoch).Milliseconds()
	if millis < 0 || millis >= 1<<(63-dfs.GroupBits)/serialsPerMilli {
		return nil, dfs.ErrInvalid.Errorf("this machine's clock says %s: set it right", now.Format(time.DateOnly))
	}
	return &Restorer{generation: dfs.Generation(now.UnixMicro()), serial: uint64(millis) * serialsPerMilli}, nil
}

// Rewrite returns the value to store for a pair, or nil to leave it out. Pairs of
// other packages, and damaged records, pass as they are.
func (r *Restorer) Rewrite(kv fdb.KeyValue) ([]byte, error) {
	switch {
	case bytes.Equal(kv.Key, formatKey):
		var version numeral
		if err := decode(kv.Key, kv.Value, &version); err != nil {
			return nil, err
		}
		if err := checkVersion(version); err != nil {
			return nil, err
		}
		r.formatted = true
	case bytes.Equal(kv.Key, serialKey):
		r.serial = max(r.serial, uint64(fdb.Counter(kv.Value)))
	case bytes.Equal(kv.Key, expiriesKey):
		r.expiries = uint64(fdb.Counter(kv.Value))
	case bytes.Equal(kv.Key, restoredKey):
		if last := fdb.Counter(kv.Value); dfs.Generation(last) >= r.generation {
			return nil, dfs.ErrInvalid.Errorf("the cluster was last loaded at %s, and this machine's clock is behind that: set it right",
				time.UnixMicro(last).UTC().Format(time.RFC3339))
		}
	case isIDKey(kv.Key, trimTag):
	case isIDKey(kv.Key, inodeTag):
		return r.inode(kv)
	case isIDKey(kv.Key, clientTag):
		return doom(kv)
	default:
		return kv.Value, nil
	}
	return nil, nil
}

func (r *Restorer) inode(kv fdb.KeyValue) ([]byte, error) {
	var in Inode
	if err := decode(kv.Key, kv.Value, &in); err != nil || !in.IsFile() {
		return kv.Value, newerOnly(err)
	}
	// An unfinished trim must not run again, over what may have been written since.
	// Its caller never got an answer, and the file is scrubbed before it can grow.
	in.Generation, in.Trim = max(in.Generation, r.generation), Trim{}
	return encode(&in), nil
}

// doom treats a session as [Store.NoteLoss] does, and for the same reason.
func doom(kv fdb.KeyValue) ([]byte, error) {
	var c Client
	if err := decode(kv.Key, kv.Value, &c); err != nil || c.State != Alive {
		return kv.Value, newerOnly(err)
	}
	c.State = Doomed
	return encode(&c), nil
}

// Finish returns the pairs that complete the namespace in a store with the given
// loss epoch. No server starts without them.
func (r *Restorer) Finish(lossEpoch uint64) ([]fdb.KeyValue, error) {
	if !r.formatted {
		return nil, dfs.ErrNotFound.Errorf("it holds no file system")
	}
	counter := func(key []byte, n uint64) fdb.KeyValue {
		return fdb.KeyValue{Key: key, Value: binary.LittleEndian.AppendUint64(nil, n)}
	}
	version := numeral(formatVersion)
	return []fdb.KeyValue{
		counter(serialKey, r.serial),
		counter(expiriesKey, r.expiries+1), // any file may have bytes past its length
		counter(lossKey, lossEpoch),
		counter(restoredKey, uint64(r.generation)),
		{Key: formatKey, Value: encode(&version)},
	}, nil
}
