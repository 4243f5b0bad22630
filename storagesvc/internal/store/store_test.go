package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/dfs/dfs/internal/chunk"
	"github.com/dfs/dfs/internal/dfs"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// firstSeed returns a seed that DFS_TEST_SEED can repeat.
func firstSeed(t testing.TB) uint64 {
	seed, err := strconv.ParseUint(os.Getenv("DFS_TEST_SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("DFS_TEST_SEED=%d", seed)
	return seed
}

// testOptions leave checkpoints to the test, and make files and journals turn over.
func testOptions(fs vfs.FS, boot int) Options {
	return Options{
		FS: fs, BootID: fmt.Sprint("boot ", boot), Logger: slog.New(slog.DiscardHandler),
		CheckpointInterval: time.Hour, FilePages: 40, JournalBytes: 500, OpenFiles: 2,
	}
}

func openNew(t testing.TB, opts Options) (*Store, string) {
	dir := t.TempDir()
	must(t, Create(dir, opts))
	s, err := Open(dir, opts)
	must(t, err)
	return s, dir
}

// kill ends a store as the death of its process would.
func kill(s *Store) {
	close(s.stop)
	s.background.Wait()
	_ = s.release() // the disk may be gone
}

// A content is the model of a chunk. Each page is one tag, repeated.
type content struct {
	version uint64
	pages   map[uint32]uint64
}

// A model is what a store holds.
type model map[Key]content

func (m model) equal(other model) bool {
	return maps.EqualFunc(m, other, func(a, b content) bool { return a.version == b.version && maps.Equal(a.pages, b.pages) })
}

func tagged(tag uint64) []byte { return bytes.Repeat(fmt.Appendf(nil, "%016d", tag), dfs.PageSize/16) }

// A driver makes random changes, and keeps every state that a crash may leave.
type driver struct {
	*Store
	rng     *rand.Rand
	tag     uint64
	history []model // from the last state that was synced
}

func (d *driver) now() model { return d.history[len(d.history)-1] }

func (d *driver) expect(edit func(model)) {
	next := maps.Clone(d.now())
	edit(next)
	d.history = append(d.history, next)
}

func (d *driver) durable(err error) error {
	if err == nil {
		d.history = d.history[len(d.history)-1:]
	}
	return err
}

func (d *driver) step() error {
	k := Key{dfs.TargetID(1 + d.rng.IntN(2)), dfs.ChunkID{Inode: dfs.InodeID(d.rng.IntN(3)), Index: dfs.ChunkIndex(d.rng.IntN(2))}}
	switch n := d.rng.IntN(100); {
	case n < 75:
		return d.change(k)
	case n < 82:
		d.expect(func(m model) {
			maps.DeleteFunc(m, func(other Key, _ content) bool { return other.Target == k.Target && other.ID.Inode == k.ID.Inode })
		})
		return d.Delete(k.Target, dfs.ChunkID{Inode: k.ID.Inode}, dfs.ChunkID{Inode: k.ID.Inode, Index: chunk.GenerationIndex})
	case n < 92:
		return d.durable(d.Sync())
	}
	return d.durable(d.Checkpoint())
}

// maybeCheckpoint puts a checkpoint in the middle of some changes.
func (d *driver) maybeCheckpoint() error {
	if d.rng.IntN(12) > 0 {
		return nil
	}
	return d.durable(d.Checkpoint())
}

func (d *driver) change(k Key) error {
	before, existed := d.now()[k]
	d.tag++
	after := content{d.tag, map[uint32]uint64{}}
	var drop chunk.Range
	if d.rng.IntN(4) == 0 {
		drop.First = d.rng.Uint32N(12)
		drop.End = drop.First + d.rng.Uint32N(12)
	}
	for index, tag := range before.pages {
		if index < drop.First || index >= drop.End {
			after.pages[index] = tag
		}
	}
	stage := d.Stage(d.rng.IntN(6), false)
	defer stage.Release()
	for _, third := range d.rng.Perm(3)[:d.rng.IntN(3)] {
		var pages []chunk.PageSum
		var data []byte
		for index := uint32(4 * third); index < uint32(4*third+4); index += 1 + d.rng.Uint32N(2) {
			d.tag++
			after.pages[index], data = d.tag, append(data, tagged(d.tag)...)
			pages = append(pages, chunk.PageSum{Index: index, Sum: chunk.Checksum(tagged(d.tag))})
		}
		if err := errors.Join(stage.Write(pages, data), d.maybeCheckpoint()); err != nil {
			return err
		}
	}
	old, err := d.Get(k)
	if err != nil || d.rng.IntN(10) == 0 {
		return err
	}
	d.expect(func(m model) { m[k] = after })
	pending, err := d.Commit(k, old, Change{Stamp: chunk.Stamp{Version: chunk.Version{Chain: 1, Counter: after.version}}, Drop: drop, Stage: stage})
	if err == nil {
		err = d.maybeCheckpoint()
	}
	if err != nil {
		return err
	}
	if d.rng.IntN(8) > 0 {
		pending.Settle()
		return nil
	}
	d.expect(func(m model) {
		if m[k] = before; !existed {
			delete(m, k)
		}
	})
	return d.durable(pending.Undo())
}

// contents reads all of a store, and checks its pages and its counts.
func contents(t testing.TB, s *Store) model {
	t.Helper()
	m, usage := model{}, s.Usage()
	for target := range dfs.TargetID(3) {
		var total uint64
		must(t, s.Scan(target, dfs.ChunkID{}, chunk.LastID, func(batch []Entry) bool {
			for _, e := range batch {
				buf := make([]byte, e.Runs.Pages()*dfs.PageSize)
				pages, bad := s.ReadChecked(e.Runs, buf)
				if got, err := s.Get(e.Key); bad > 0 || err != nil || got.Info(e.ID) != e.Info(e.ID) {
					t.Fatalf("%v has %d bad pages, or Get disagrees with Scan: %v", e.Key, bad, err)
				}
				c := content{e.Version.Counter, map[uint32]uint64{}}
				for i, p := range pages {
					c.pages[p.Index], _ = strconv.ParseUint(string(chunk.Page(buf, i)[:16]), 10, 64) // zero is no tag
				}
				m[e.Key], total = c, total+uint64(len(buf))
			}
			return true
		}))
		if usage.Targets[target].Bytes != total {
			t.Fatalf("target %d has %d bytes, and counts %d", target, total, usage.Targets[target].Bytes)
		}
	}
	return m
}

func (m model) pages() (n int) {
	for _, c := range m {
		n += len(c.pages)
	}
	return n
}

// writtenPages counts the pages of the data files that are not holes or zeros.
func writtenPages(t testing.TB, s *Store) (n int) {
	files, err := listNumbered(s.opts.FS, s.path(dataDir), dataSuffix)
	must(t, err)
	page := make([]byte, dfs.PageSize)
	for _, number := range files {
		for at := fileNumber(number).start(); s.files.read(at, page) == nil; at++ {
			if slices.Max(page) != 0 {
				n++
			}
		}
	}
	return n
}

func TestKillLosesAndLeaksNothing(t *testing.T) {
	opts := testOptions(vfs.Default, 0)
	s, dir := openNew(t, opts)
	d := &driver{Store: s, rng: rand.New(rand.NewPCG(firstSeed(t), 0)), history: []model{{}}}
	for life := range 6 {
		for range 40 {
			must(t, d.step())
		}
		// One change is caught on its way in.
		must(t, d.Stage(3, false).Write([]chunk.PageSum{{}}, tagged(1)))
		if life%2 == 0 {
			must(t, d.Checkpoint())
		}
		kill(d.Store)
		var err error
		d.Store, err = Open(dir, opts)
		must(t, err)
		if got := contents(t, d.Store); !got.equal(d.now()) || d.Notes().LostWrites {
			t.Fatalf("have %v, want %v; lost: %v", got, d.now(), d.Notes().LostWrites)
		}
		if have, want := writtenPages(t, d.Store), d.now().pages(); have != want {
			t.Fatalf("%d pages take space, and chunks have %d", have, want)
		}
	}
	for target := range dfs.TargetID(3) {
		must(t, d.Delete(target, dfs.ChunkID{}, chunk.LastID))
	}
	must(t, d.Close())
	if files, err := os.ReadDir(filepath.Join(dir, dataDir)); err != nil || len(files) > 0 {
		t.Errorf("an empty store has the data files %v, %v", files, err)
	}
}

func put(t testing.TB, s *Store, k Key, tag uint64) {
	stage := s.Stage(1, false)
	defer stage.Release()
	must(t, stage.Write([]chunk.PageSum{{Sum: chunk.Checksum(tagged(tag))}}, tagged(tag)))
	old, err := s.Get(k)
	must(t, err)
	pending, err := s.Commit(k, old, Change{Stamp: chunk.Stamp{Version: chunk.Version{Counter: tag}}, Stage: stage})
	must(t, err)
	pending.Settle()
}

func TestScanMergesMemoryWithTheIndex(t *testing.T) {
	s, _ := openNew(t, Options{CheckpointInterval: time.Hour})
	defer s.Close()
	rng, want := rand.New(rand.NewPCG(firstSeed(t), 0)), model{}
	for round := range 3 {
		must(t, s.Checkpoint())
		for range 3 * scanBatch {
			k, tag := Key{1, dfs.ChunkID{Inode: dfs.InodeID(rng.IntN(4 * scanBatch))}}, 1+rng.Uint64N(1000)
			if rng.IntN(3) < round {
				must(t, s.Delete(1, k.ID, k.ID))
				delete(want, k)
			} else {
				put(t, s, k, tag)
				want[k] = content{tag, map[uint32]uint64{0: tag}}
			}
		}
		if got := contents(t, s); !got.equal(want) {
			t.Fatalf("round %d: have %d chunks, want %d", round, len(got), len(want))
		}
	}
}

func flipByte(t *testing.T, pattern string, offset int) {
	paths, err := filepath.Glob(pattern)
	must(t, err)
	data, err := os.ReadFile(paths[len(paths)-1])
	must(t, err)
	data[offset] ^= 1
	must(t, os.WriteFile(paths[len(paths)-1], data, 0o600))
}

func TestRotIsNotTakenForAPowerCut(t *testing.T) {
	first, second := Key{1, dfs.ChunkID{Inode: 1}}, Key{1, dfs.ChunkID{Inode: 2}}
	for name, test := range map[string]struct {
		synced bool
		boot   int
	}{"synced, then a power cut": {true, 1}, "not synced, then a kill": {false, 0}} {
		t.Run(name, func(t *testing.T) {
			s, dir := openNew(t, testOptions(vfs.Default, 0))
			put(t, s, first, 1)
			put(t, s, second, 2)
			if test.synced {
				must(t, s.Sync())
			}
			kill(s)
			flipByte(t, filepath.Join(dir, dataDir, "*"), 0)
			s, err := Open(dir, testOptions(vfs.Default, test.boot))
			must(t, err)
			defer s.Close()
			for want, k := range []Key{second, first} {
				c, err := s.Get(k)
				must(t, err)
				if _, bad := s.ReadChecked(c.Runs, make([]byte, dfs.PageSize)); !c.Exists() || bad != want {
					t.Errorf("%v is %v with %d bad pages", k, c, bad)
				}
			}
		})
	}
}

func TestRottenJournalIsReportedAsLoss(t *testing.T) {
	for _, offset := range []int{1, recordHeader + 1} {
		opts := testOptions(vfs.Default, 0)
		s, dir := openNew(t, opts)
		put(t, s, Key{Target: 1}, 1)
		kill(s)
		flipByte(t, filepath.Join(dir, journalDir, "*"), offset)
		for range 2 { // it lasts until the user clears it
			s, err := Open(dir, opts)
			must(t, err)
			if !s.Notes().LostWrites {
				t.Errorf("a flip at %d went unnoticed", offset)
			}
			must(t, s.Close())
		}
	}
}

func TestCleanStopLosesNothingAcrossBoots(t *testing.T) {
	s, dir := openNew(t, testOptions(vfs.Default, 0))
	put(t, s, Key{Target: 1}, 1)
	s.EditNotes(func(n *Notes) { n.Routing = 9 })
	s.Assign(map[dfs.TargetID]dfs.ChainID{2: 5})
	must(t, s.Close())
	s, err := Open(dir, testOptions(vfs.Default, 1))
	must(t, err)
	defer s.Close()
	want := map[dfs.TargetID]TargetUsage{1: {Bytes: dfs.PageSize}, 2: {Chain: 5}}
	if s.Notes() != (Notes{Routing: 9}) || !maps.Equal(s.Usage().Targets, want) {
		t.Errorf("have %+v and %+v", s.Notes(), s.Usage())
	}
}

func TestOpenRefusesWhatItCannotTrust(t *testing.T) {
	opts := testOptions(vfs.Default, 0)
	s, dir := openNew(t, opts)
	s.state.Format = Format + 1
	must(t, s.Close())
	if _, err := Open(dir, opts); !errors.Is(err, dfs.ErrVersion) {
		t.Errorf("a newer format: %v", err)
	}
	// Taking this for an empty store would delete every page.
	must(t, os.RemoveAll(filepath.Join(dir, indexDir)))
	if _, err := Open(dir, opts); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("a store without its index: %v", err)
	}
}

func TestFlushByACheckpointIsCounted(t *testing.T) {
	s, _ := openNew(t, testOptions(vfs.Default, 0))
	defer s.Close()
	put(t, s, Key{Target: 1}, 1)
	before := s.IO().Syncs.Load()
	must(t, s.Checkpoint())
	if s.IO().Syncs.Load() == before {
		t.Error("the count of flushes has not risen")
	}
}
