package layout

import (
	"cmp"
	"slices"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/wire"
)

// The bounds of a layout.
const (
	MaxListLength = 1024 // a list is stored in the inode
	MaxStripeSize = 1 << 16
)

// Validate returns an error unless files can be made from a template.
func Validate(template *wire.Layout, s *routing.Snapshot) error {
	_, err := tableFor(template, s)
	return err
}

// tableFor checks a template, and returns the table that it draws on.
func tableFor(t *wire.Layout, s *routing.Snapshot) (*routing.Table, error) {
	if len(s.Tables) == 0 {
		return nil, dfs.ErrUnavailable.Errorf("the cluster has no chain table yet: it is waiting for storage nodes")
	}
	id := cmp.Or(dfs.TableID(t.GetTable()), routing.DefaultTable)
	if s.Table(id, 0) == nil {
		return nil, dfs.ErrInvalid.Errorf("there is no chain table %d", id)
	}
	table := s.Table(id, dfs.TableVersion(t.GetTableVersion()))
	if table == nil {
		return nil, dfs.ErrInvalid.Errorf("chain table %d has no version %d", id, t.GetTableVersion())
	}
	if err := checkChunkSize(cmp.Or(t.GetChunkSize(), dfs.DefaultChunkSize)); err != nil {
		return nil, err
	}
	if t.GetStripeSize() > MaxStripeSize {
		return nil, dfs.ErrInvalid.Errorf("the stripe size is %d chunks, and may be at most %d", t.GetStripeSize(), MaxStripeSize)
	}
	switch t.GetKind() {
	case wire.Layout_EMPTY, wire.Layout_RANGE:
		return table, checkRange(t, table)
	case wire.Layout_LIST:
		return table, checkList(t, table)
	}
	return nil, errKind(t.GetKind())
}

func checkRange(t *wire.Layout, table *routing.Table) error {
	switch size := uint32(len(table.Chains)); {
	case len(t.GetChains()) > 0 || t != nil && t.Seed != nil:
		return dfs.ErrInvalid.Errorf("only a layout of the kind list names chains or has a seed")
	case t.GetChainCount() > size:
		return dfs.ErrInvalid.Errorf("the layout asks for %d chains, and table %q has %d", t.GetChainCount(), table.Name, size)
	case t.GetBase() >= size:
		return dfs.ErrInvalid.Errorf("the layout starts at position %d, and table %q has %d chains", t.GetBase(), table.Name, size)
	}
	return nil
}

func checkList(t *wire.Layout, table *routing.Table) error {
	switch n := len(t.Chains); {
	case n == 0 || n > MaxListLength:
		return dfs.ErrInvalid.Errorf("a list names %d chains, and must name from 1 to %d", n, MaxListLength)
	case t.ChainCount != 0 && int(t.ChainCount) != n:
		return dfs.ErrInvalid.Errorf("the layout asks for %d chains, and its list names %d", t.ChainCount, n)
	case t.StripeSize > 1:
		return dfs.ErrInvalid.Errorf("a list has no stripes: name a chain several times in a row instead")
	}
	for _, id := range t.Chains {
		if !slices.Contains(table.Chains, dfs.ChainID(id)) {
			return dfs.ErrInvalid.Errorf("chain %d is not in table %q", id, table.Name)
		}
	}
	return nil
}

func checkChunkSize(size uint32) error {
	if !dfs.ValidChunkSize(uint64(size)) {
		return dfs.ErrInvalid.Errorf("the chunk size is %d bytes, and must be a power of two from %d KiB to %d MiB",
			size, dfs.MinChunkSize>>10, dfs.MaxChunkSize>>20)
	}
	return nil
}

func errKind(kind wire.Layout_Kind) error {
	return dfs.ErrVersion.Errorf("the layout is of kind %d, which this dfs does not know", kind)
}
