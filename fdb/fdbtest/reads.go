package fdbtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/dfs/dfs/fdb"
)

func testPointReads(s *session) {
	s.put("a=1 empty= =root gone=1")
	s.write(func(tx fdb.Txn) {
		tx.Set([]byte("nil"), nil)
		tx.Clear([]byte("gone"))
	})
	tx := s.begin()
	s.wantValue(tx, "a", []byte("1"))
	s.wantValue(tx, "", []byte("root"))
	s.wantValue(tx, "empty", []byte{})
	s.wantValue(tx, "nil", []byte{})
	s.wantValue(tx, "gone", nil)

	values, err := tx.GetMany([]byte("gone"), []byte("a"), []byte("empty"), []byte("a"))
	s.ok(err)
	if got := fmt.Sprintf("%q", values); got != `["" "1" "" "1"]` || values[0] != nil || values[2] == nil {
		s.Fatalf("GetMany gave %#v", values)
	}
	s.ok(s.store.Sync(s.ctx))
}

// testManyPointReads asks for more keys than an engine would look up one by one.
func testManyPointReads(s *session) {
	var keys, want [][]byte
	s.write(func(tx fdb.Txn) {
		keys, want = nil, nil
		for i := range 300 {
			n := i * 37 % 200 // out of order, and some twice
			key := fmt.Append(nil, n)
			value := [][]byte{nil, {}, key}[n%3]
			if keys, want = append(keys, key), append(want, value); value != nil {
				tx.Set(key, value)
			}
		}
	})
	tx := s.pinned()
	s.put("0=later 2=later")
	got, err := tx.GetMany(keys...)
	s.ok(err)
	for i, key := range keys {
		if string(got[i]) != string(want[i]) || (got[i] == nil) != (want[i] == nil) {
			s.Fatalf("GetMany gave %#v for %q, want %#v", got[i], key, want[i])
		}
	}
	tx.Set([]byte("z"), nil)
	if _, err := tx.Commit(); !errors.Is(err, fdb.ErrConflict) {
		s.ok(err)
		s.Error("a change of the keys that were read caused no conflict")
	}
}

func testRangeReads(s *session) {
	s.put("a=1 b=2 b\x00=3 b\xff=4 c=5")
	tx := s.begin()
	s.wantRange(tx, between("a", "c"), all, "a=1 b=2 b\x00=3 b\xff=4")
	s.wantRange(tx, between("a", "c"), first(2), "a=1 b=2")
	s.wantRange(tx, between("a", "c"), last(2), "b\xff=4 b\x00=3")
	s.wantRange(tx, between("b", "z"), last(math.MaxInt), "c=5 b\xff=4 b\x00=3 b=2")
	s.wantRange(tx, fdb.PrefixRange([]byte("b")), all, "b=2 b\x00=3 b\xff=4")
	s.wantRange(tx, fdb.PrefixRange([]byte("b\xff")), all, "b\xff=4")
	s.wantRange(tx, fdb.KeyRange([]byte("b")), all, "b=2")
	s.wantRange(tx, between("b", "b"), all, "")
	s.wantRange(tx, between("c", "a"), all, "")
}

func testReadYourWrites(s *session) {
	s.put("a=1 b=2 c=3 d=4 e=5")
	tx := s.begin()
	tx.Set([]byte("a"), []byte("new"))
	tx.Set([]byte("bb"), []byte("cleared"))
	tx.ClearRange(between("b", "e"))
	tx.Set([]byte("c"), nil)
	tx.Clear([]byte("e"))
	tx.Set([]byte("f"), []byte("6"))
	for _, r := range []fdb.Reader{tx, tx.Snapshot()} {
		s.wantValue(r, "a", []byte("new"))
		s.wantValue(r, "b", nil)
		s.wantValue(r, "c", []byte{})
		s.wantRange(r, everything, all, "a=new c= f=6")
		s.wantRange(r, everything, last(2), "f=6 c=")
	}
	s.commit(tx, nil)
	s.wantStored("a=new c= f=6")
}

// testLargeRanges reads more than a server sends in one reply.
func testLargeRanges(s *session) {
	const n = 1000
	key := func(i int) []byte { return fmt.Appendf(nil, "k%04d", i) }
	s.write(func(tx fdb.Txn) {
		for i := range n {
			tx.Set(key(i), bytes.Repeat(key(i), 100))
		}
	})
	if got := len(s.getRange(s.begin(), everything, last(n-1))); got != n-1 {
		s.Fatalf("read %d pairs, want %d", got, n-1)
	}
	seen := 0
	s.ok(fdb.Scan(s.ctx, s.store, everything, 250, func(page []fdb.KeyValue) error {
		if len(page) != 250 {
			s.Errorf("a page has %d pairs, want 250", len(page))
		}
		for _, p := range page {
			if !bytes.Equal(p.Key, key(seen)) || !bytes.Equal(p.Value, bytes.Repeat(p.Key, 100)) {
				return fmt.Errorf("pair %d is %q=%.20q", seen, p.Key, p.Value)
			}
			seen++
		}
		return nil
	}))
	if seen != n {
		s.Fatalf("scanned %d pairs, want %d", seen, n)
	}
	s.write(func(tx fdb.Txn) {
		tx.Set(key(0), []byte("first"))
		tx.Set(key(n-1), []byte("last"))
		tx.ClearRange(fdb.Range{Begin: key(1), End: key(n - 1)})
		tx.Add(key(7), 'x')
	})
	s.wantStored("k0000=first k0007=x\x00\x00\x00\x00\x00\x00\x00 k0999=last")
}

func testOwnsItsBytes(s *session) {
	s.put("stored=1")
	tx := s.begin()
	key, value := []byte("written"), []byte("2")
	tx.Set(key, value)
	key[0], value[0] = 'x', 'x'
	s.get(tx, "stored")[0] = 'x'
	s.get(tx, "written")[0] = 'x'
	for _, p := range s.getRange(tx, everything, all) {
		p.Key[0], p.Value[0] = 'x', 'x'
	}
	s.wantRange(tx, everything, all, "stored=1 written=2")
	s.commit(tx, nil)
	s.wantStored("stored=1 written=2")
}

func testCounters(s *session) {
	s.put("short=\x01 long=\x01\x00\x00\x00\x00\x00\x00\x00\x07 cleared=\x05")
	wanted := map[string]int64{"missing": -3, "short": 3, "long": 3, "cleared": 2, "wraps": math.MinInt64 + 1}
	check := func(r fdb.Reader) {
		for key, n := range wanted {
			if value := s.get(r, key); len(value) != 8 || fdb.Counter(value) != n {
				s.Fatalf("counter %s is %x, want %d in 8 bytes", key, value, n)
			}
		}
	}
	tx := s.begin()
	tx.Add([]byte("missing"), -5)
	tx.Clear([]byte("cleared"))
	tx.Add([]byte("wraps"), math.MaxInt64)
	for key := range wanted {
		tx.Add([]byte(key), 2)
	}
	check(tx)
	s.commit(tx, nil)
	check(s.begin())
}

func testIsolation(s *session) {
	s.put("a=1 b=1")
	late, reader, writer := s.begin(), s.pinned(), s.begin()
	writer.Set([]byte("a"), []byte("2"))
	writer.Clear([]byte("b"))
	writer.Set([]byte("c"), []byte("2"))
	s.wantStored("a=1 b=1")
	s.commit(writer, nil)

	s.wantRange(late, everything, all, "a=2 c=2")
	s.wantValue(reader, "a", []byte("1"))
	s.wantRange(reader, everything, all, "a=1 b=1")
	if stamp := s.commit(reader, nil); stamp != (fdb.Versionstamp{}) {
		s.Fatalf("a commit without writes has the stamp %x", stamp)
	}
}

func testEndOfAttempt(s *session) {
	cancelled := s.begin()
	cancelled.Set([]byte("cancelled"), nil)
	cancelled.Cancel()
	s.commit(cancelled, fdb.ErrInvalid)

	committed := s.begin()
	committed.Set([]byte("committed"), nil)
	s.commit(committed, nil)
	committed.Cancel()
	committed.Set([]byte("after"), nil)
	s.commit(committed, fdb.ErrInvalid)
	_, err := committed.Get([]byte("a"))
	s.want(err, fdb.ErrInvalid)

	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	abandoned, err := s.store.Begin(ctx)
	s.ok(err)
	abandoned.Set([]byte("abandoned"), nil)
	cancel()
	_, err = abandoned.Get([]byte("a"))
	s.want(err, context.Canceled)
	s.commit(abandoned, context.Canceled)
	_, err = s.store.Begin(ctx)
	s.want(err, context.Canceled)

	s.wantStored("committed=")
}

func testClose(s *session) {
	reader, writer := s.pinned(), s.pinned()
	writer.Set([]byte("a"), nil)
	s.ok(s.store.Close())
	_, err := reader.Get([]byte("a"))
	s.want(err, fdb.ErrClosed)
	s.commit(writer, fdb.ErrClosed)
	_, err = s.store.Begin(s.ctx)
	s.want(err, fdb.ErrClosed)
	s.want(s.store.Sync(s.ctx), fdb.ErrClosed)
}

func testPrefixes(s *session) {
	s.put("o=before q=after")
	inner := *s
	inner.store = fdb.WithPrefix(fdb.WithPrefix(s.store, []byte("p")), []byte("/"))
	inner.put("a=1")
	inner.wantStored("a=1")
	s.wantStored("o=before p/a=1 q=after")
	inner.clear()
	s.wantStored("o=before q=after")
}
