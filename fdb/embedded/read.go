package embedded

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/dfs/dfs/fdb"
)

// A reader reads a transaction's view with its own writes laid over it.
type reader struct {
	txn       *txn
	conflicts bool
}

// pieces cuts s by the effects of the transaction's writes.
func (t *txn) pieces(s span, reverse bool) iter.Seq2[span, effect] {
	if len(t.writes) == 0 {
		return func(yield func(span, effect) bool) { yield(s, effect{}) }
	}
	if t.noted == 0 {
		t.effects = newSpanMap[effect]()
	}
	for ; t.noted < len(t.writes); t.noted++ {
		t.writes[t.noted].note(t.effects)
	}
	if reverse {
		return t.effects.descend(s)
	}
	return t.effects.ascend(s)
}

// reading runs fn, during which the transaction's snapshot stays open.
func (t *txn) reading(fn func() error) error {
	if err := t.begin(); err != nil {
		return err
	}
	t.view.mu.RLock()
	defer t.view.mu.RUnlock()
	if t.view.snapshot == nil {
		return cmp.Or(t.store.usable(), fdb.ErrTooOld)
	}
	return fn()
}

// value reads a key on which the transaction has had the effect e.
func (t *txn) value(key string, e effect) ([]byte, error) {
	switch {
	case e.unreadable:
		return nil, fmt.Errorf("read %.64q: %w", key, fdb.ErrUnreadable)
	case e.replaced:
		return e.on(nil), nil
	}
	t.keyBuf = dataKey(t.keyBuf, key)
	stored, err := get(t.view.snapshot, t.keyBuf)
	if err != nil {
		return nil, err
	}
	return e.on(stored), nil
}

func (r reader) get(key []byte) (value []byte, err error) {
	for s, e := range r.txn.pieces(keySpan(key), false) { // one key is one piece
		value, err = r.txn.value(s.begin, e)
		if r.conflicts && !e.replaced {
			r.txn.reads = append(r.txn.reads, s)
		}
	}
	return value, err
}

func (r reader) Get(key []byte) (value []byte, err error) {
	err = r.txn.reading(func() error {
		value, err = r.get(key)
		return err
	})
	return value, err
}

func (r reader) GetMany(keys ...[]byte) ([][]byte, error) {
	values := make([][]byte, len(keys))
	err := r.txn.reading(func() (err error) {
		if len(keys) >= minSweep && len(r.txn.writes) == 0 {
			return r.sweep(keys, values)
		}
		for i := 0; i < len(keys) && err == nil; i++ {
			values[i], err = r.get(keys[i])
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return values, nil
}

// minSweep is the number of keys from which one iterator beats a search for each.
const minSweep = 32

// sweep reads stored keys in their order, so that each search starts near the last.
func (r reader) sweep(keys, values [][]byte) error {
	order := make([]int, len(keys))
	for i, key := range keys {
		if order[i] = i; r.conflicts {
			r.txn.reads = append(r.txn.reads, keySpan(key))
		}
	}
	slices.SortFunc(order, func(a, b int) int { return bytes.Compare(keys[a], keys[b]) })
	it, err := r.txn.view.snapshot.NewIter(nil)
	if err != nil {
		return err
	}
	for _, i := range order {
		r.txn.keyBuf = dataKey(r.txn.keyBuf, string(keys[i]))
		if it.SeekPrefixGE(r.txn.keyBuf) {
			value, _ := it.ValueAndErr() // The iterator keeps the error.
			values[i] = clone(value)
		}
		if it.Error() != nil { // The next search would clear it.
			break
		}
	}
	return it.Close()
}

func (r reader) GetRange(keys fdb.Range, opts fdb.RangeOptions) ([]fdb.KeyValue, error) {
	s := spanOf(keys)
	p := page{txn: r.txn, RangeOptions: opts}
	if err := r.txn.reading(func() error { return errors.Join(p.fill(s), p.close()) }); err != nil {
		return nil, err
	}
	if !r.conflicts {
		return p.pairs, nil
	}
	// Keys beyond a full page could not have changed it.
	if p.full() {
		last := keySpan(p.pairs[len(p.pairs)-1].Key)
		if opts.Reverse {
			s.begin = last.begin
		} else {
			s.end = last.end
		}
	}
	r.txn.dependOn(s)
	return p.pairs, nil
}

// A page gathers the result of a range read.
type page struct {
	fdb.RangeOptions
	txn   *txn
	iter  *pebble.Iterator // nil until needed
	pairs []fdb.KeyValue
}

func (p *page) full() bool { return len(p.pairs) == p.Limit }

func (p *page) fill(s span) error {
	for piece, e := range p.txn.pieces(s, p.Reverse) {
		var err error
		if e.replaced || e.added || e.unreadable {
			err = p.appendWritten(piece, e)
		} else {
			err = p.appendStored(piece)
		}
		if err != nil || p.full() {
			return err
		}
	}
	return nil
}

// appendWritten relies on a piece that has a value being one key.
func (p *page) appendWritten(piece span, e effect) error {
	value, err := p.txn.value(piece.begin, e)
	if value != nil {
		p.pairs = append(p.pairs, fdb.KeyValue{Key: []byte(piece.begin), Value: value})
	}
	return err
}

func (p *page) appendStored(piece span) (err error) {
	lower, upper := dataKey(nil, piece.begin), dataKey(nil, piece.end)
	if p.iter != nil {
		p.iter.SetBounds(lower, upper)
	} else if p.iter, err = p.txn.view.snapshot.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper}); err != nil {
		return err
	}
	first, next := p.iter.First, p.iter.Next
	if p.Reverse {
		first, next = p.iter.Last, p.iter.Prev
	}
	for ok := first(); ok; ok = !p.full() && next() {
		value, err := p.iter.ValueAndErr()
		if err != nil {
			return err
		}
		p.pairs = append(p.pairs, fdb.KeyValue{Key: clone(p.iter.Key()[len(dataPrefix):]), Value: clone(value)})
	}
	return p.iter.Error()
}

func (p *page) close() error {
	if p.iter == nil {
		return nil
	}
	return p.iter.Close()
}
