// Package fdbtest holds what tests need of a metadata store: the contract that
// every engine must meet, stores that misbehave on request, and a FoundationDB
// server of a test's own.
package fdbtest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dfs/dfs/fdb"
)

// patience bounds every wait. It is far beyond what a busy machine needs.
const patience = 3 * time.Minute

var contract = []struct {
	name string
	run  func(*session)
}{
	{"PointReads", testPointReads},
	{"ManyPointReads", testManyPointReads},
	{"RangeReads", testRangeReads},
	{"ReadYourWrites", testReadYourWrites},
	{"LargeRanges", testLargeRanges},
	{"OwnsItsBytes", testOwnsItsBytes},
	{"Counters", testCounters},
	{"Isolation", testIsolation},
	{"EndOfAttempt", testEndOfAttempt},
	{"Conflicts", testConflicts},
	{"Versionstamps", testVersionstamps},
	{"MetadataVersion", testMetadataVersion},
	{"Limits", testLimits},
	{"InvalidCalls", testInvalidCalls},
	{"Model", testModel},
	{"Serializable", testSerializable},
	{"UnknownCommits", testUnknownCommits},
	{"Close", testClose},
}

// Run checks an engine against the contract, both directly and through
// [fdb.WithPrefix]. It calls open for each case, one at a time, clears all of
// that store's keys, and closes it afterwards.
func Run(t *testing.T, open func(*testing.T) fdb.Store) {
	t.Helper()
	for _, c := range contract {
		t.Run(c.name, func(t *testing.T) { runCase(t, open(t), c.run) })
		t.Run(c.name+"WithPrefix", func(t *testing.T) { runCase(t, fdb.WithPrefix(open(t), []byte("p\xff")), c.run) })
	}
	t.Run("Prefixes", func(t *testing.T) { runCase(t, open(t), testPrefixes) })
	t.Run("Age", func(t *testing.T) { runCase(t, open(t), testAge) })
}

// Long reports whether slow tests should run in full: DFS_TEST_LONG=1.
func Long() bool { return os.Getenv("DFS_TEST_LONG") == "1" }

// Seed returns a random seed, or DFS_TEST_SEED if that is set, and logs it.
func Seed(t testing.TB) uint64 {
	t.Helper()
	seed := rand.Uint64()
	if text := os.Getenv("DFS_TEST_SEED"); text != "" {
		var err error
		if seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("DFS_TEST_SEED: %v", err)
		}
	}
	t.Logf("DFS_TEST_SEED=%d", seed)
	return seed
}

// A session is one run of one case.
type session struct {
	*testing.T
	ctx   context.Context
	store fdb.Store
}

// A stall is a failure that any store may give when its machine is too busy.
type stall struct{ error }

// runCase starts the case again after a stall, since its interleaving of
// transactions cannot be retried from the middle.
func runCase(t *testing.T, store fdb.Store, run func(*session)) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	defer func() {
		if err := store.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
	}()
	s := &session{t, ctx, store}
	for tries := 1; ; tries++ {
		err := s.try(run)
		if err == nil {
			return
		}
		if tries == 4 {
			t.Fatalf("stalled %d times: %v", tries, err)
		}
		t.Logf("starting again after: %v", err)
	}
}

func (s *session) try(run func(*session)) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case stall:
			err = r.error
		default:
			panic(r)
		}
	}()
	s.clear()
	run(s)
	return nil
}

// want fails the case unless err is the wanted error, which may be nil.
func (s *session) want(err, wanted error) {
	s.Helper()
	switch {
	case errors.Is(err, wanted):
	case fdb.Retryable(err) && !errors.Is(err, fdb.ErrConflict):
		panic(stall{err})
	default:
		s.Fatalf("got error %v, want %v", err, wanted)
	}
}

func (s *session) ok(err error) {
	s.Helper()
	s.want(err, nil)
}

func (s *session) begin() fdb.Attempt {
	s.Helper()
	a, err := s.store.Begin(s.ctx)
	s.ok(err)
	s.Cleanup(a.Cancel)
	return a
}

// pinned begins a transaction and fixes its version.
func (s *session) pinned() fdb.Attempt {
	s.Helper()
	a := s.begin()
	s.get(a.Snapshot(), "pin")
	return a
}

func (s *session) commit(a fdb.Attempt, wanted error) fdb.Versionstamp {
	s.Helper()
	stamp, err := a.Commit()
	s.want(err, wanted)
	return stamp
}

// write commits what fn does, in one attempt.
func (s *session) write(fn func(fdb.Txn)) fdb.Versionstamp {
	s.Helper()
	a := s.begin()
	fn(a)
	return s.commit(a, nil)
}

func (s *session) clear() {
	s.Helper()
	s.write(func(tx fdb.Txn) { tx.ClearRange(everything) })
}

// put stores pairs, written as "a=1 b=2".
func (s *session) put(pairs string) {
	s.Helper()
	s.write(func(tx fdb.Txn) {
		for pair := range strings.FieldsSeq(pairs) {
			key, value, _ := strings.Cut(pair, "=")
			tx.Set([]byte(key), []byte(value))
		}
	})
}

func (s *session) get(r fdb.Reader, key string) []byte {
	s.Helper()
	value, err := r.Get([]byte(key))
	s.ok(err)
	return value
}

func (s *session) getRange(r fdb.Reader, keys fdb.Range, opts fdb.RangeOptions) []fdb.KeyValue {
	s.Helper()
	pairs, err := r.GetRange(keys, opts)
	s.ok(err)
	return pairs
}

func (s *session) wantValue(r fdb.Reader, key string, wanted []byte) {
	s.Helper()
	if got := s.get(r, key); (got == nil) != (wanted == nil) || string(got) != string(wanted) {
		s.Fatalf("%q is %q (missing: %t), want %q (missing: %t)", key, got, got == nil, wanted, wanted == nil)
	}
}

func (s *session) wantRange(r fdb.Reader, keys fdb.Range, opts fdb.RangeOptions, wanted string) {
	s.Helper()
	if got := format(s.getRange(r, keys, opts)); got != wanted {
		s.Fatalf("range %q %+v is %q, want %q", keys, opts, got, wanted)
	}
}

// wantStored checks all that the store holds.
func (s *session) wantStored(wanted string) {
	s.Helper()
	s.wantRange(s.begin(), everything, all, wanted)
}

var (
	everything = fdb.PrefixRange(nil)
	all        = fdb.RangeOptions{Limit: 1 << 20}
)

func between(begin, end string) fdb.Range { return fdb.Range{Begin: []byte(begin), End: []byte(end)} }
func first(n int) fdb.RangeOptions        { return fdb.RangeOptions{Limit: n} }
func last(n int) fdb.RangeOptions         { return fdb.RangeOptions{Limit: n, Reverse: true} }

func format(pairs []fdb.KeyValue) string {
	words := make([]string, len(pairs))
	for i, p := range pairs {
		words[i] = fmt.Sprintf("%s=%s", p.Key, p.Value)
	}
	return strings.Join(words, " ")
}
