package distributor

import (
	"encoding/json"
	"time"

	"github.com/dfs/dfs/fdb"
)

// PresenceKeys returns the keys that running servers keep rewriting.
func PresenceKeys() fdb.Range { return fdb.PrefixRange([]byte(rosterKey + "-")) }

// Restore returns the value that a pair from a backup is given in a new store.
// The list is emptied, so that no dead server is waited out, and its version
// passes any that the old store can have reached since.
func Restore(kv fdb.KeyValue, now time.Time) ([]byte, error) {
	if string(kv.Key) != rosterKey {
		return kv.Value, nil
	}
	r, err := decodeRoster(kv.Value)
	if err != nil {
		return nil, err
	}
	r.Members, r.Version = nil, max(r.Version, uint64(now.UnixMilli()))
	return json.Marshal(r)
}
