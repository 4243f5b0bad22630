package distributor

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/dfs/dfs/fdb"
	"github.com/dfs/dfs/internal/dfs"
)

// rosterKey holds the roster, as JSON. Its format covers the other keys too.
const (
	rosterKey    = "META"
	rosterFormat = 1
)

// presenceKey holds the versionstamp of a server's latest sign of life.
func presenceKey(id dfs.ServerID) []byte { return fmt.Appendf(nil, "META-%08d", id) }

// idKey holds the id of the server at an address, as four big-endian bytes.
func idKey(addr string) []byte { return []byte("META@" + addr) }

// A roster is the stored list. It stays when the last server leaves, so that
// neither a version nor an id is ever used twice.
type roster struct {
	Format  int          `json:"format"`
	Version uint64       `json:"version"`
	LastID  dfs.ServerID `json:"last_id"`
	Members []member     `json:"servers"` // by id
}

type member struct {
	ID   dfs.ServerID `json:"id"`
	Addr string       `json:"addr"`
	Run  string       `json:"run"`
}

func readRoster(r fdb.Reader) (*roster, error) {
	value, err := r.Get([]byte(rosterKey))
	if err != nil {
		return nil, err
	}
	return decodeRoster(value)
}

// decodeRoster takes nil for the empty roster of a new store.
func decodeRoster(value []byte) (*roster, error) {
	if value == nil {
		return &roster{Format: rosterFormat}, nil
	}
	// Unmarshal fills in what it can, so a newer format is named whatever its shape.
	var stored roster
	err := json.Unmarshal(value, &stored)
	switch {
	case stored.Format > rosterFormat:
		return nil, dfs.ErrVersion.Errorf("the list of meta servers has format %d, and this dfs reads up to %d: upgrade it",
			stored.Format, rosterFormat)
	case err != nil:
		return nil, dfs.ErrCorrupt.Errorf("the list of meta servers, at key %s, is damaged: %v", rosterKey, err)
	case stored.Format < 1:
		return nil, dfs.ErrCorrupt.Errorf("the list of meta servers, at key %s, names no format", rosterKey)
	}
	return &stored, nil
}

// write stores the next version, and stops every mutation under the last.
func (r *roster) write(tx fdb.Txn) error {
	r.Version++
	value, err := json.Marshal(r)
	if err != nil {
		return err
	}
	tx.Set([]byte(rosterKey), value)
	fdb.BumpMetadataVersion(tx)
	return nil
}

func (r *roster) at(addr string) *member {
	if i := slices.IndexFunc(r.Members, func(m member) bool { return m.Addr == addr }); i >= 0 {
		return &r.Members[i]
	}
	return nil
}

func (r *roster) remove(tx fdb.Txn, id dfs.ServerID) {
	r.Members = slices.DeleteFunc(r.Members, func(m member) bool { return m.ID == id })
	tx.Clear(presenceKey(id))
}

// add lists a process under its address's id, in place of any earlier one.
func (r *roster) add(tx fdb.Txn, addr, run string) error {
	value, err := tx.Get(idKey(addr))
	switch {
	case err != nil:
		return err
	case value == nil:
		r.LastID++
		value = binary.BigEndian.AppendUint32(nil, uint32(r.LastID))
		tx.Set(idKey(addr), value)
	case len(value) != 4:
		return dfs.ErrCorrupt.Errorf("the id of the meta server at %q is damaged: %x", addr, value)
	}
	id := dfs.ServerID(binary.BigEndian.Uint32(value))
	r.remove(tx, id)
	r.Members = append(r.Members, member{id, addr, run})
	slices.SortFunc(r.Members, func(a, b member) int { return cmp.Compare(a.ID, b.ID) })
	return nil
}
