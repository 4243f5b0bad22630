// Package store keeps the chunks of one disk.
//
// Pages are appended to large data files and never overwritten, so no write can
// tear synced data. A change to a chunk is one record appended to a journal, and
// is kept in memory until the next checkpoint. A checkpoint syncs the data
// files, and only then moves the changes into a Pebble index, which therefore
// never names a page that is not on disk. Superseded pages are punched out after
// that. Recovery replays the journal as far as its pages are intact, so after a
// power cut the store holds a prefix of its changes with every synced one in it.
//
// Callers must not change one chunk from two goroutines at once.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/dfs/dfs/internal/bootid"
	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/pebbledb"
)

// The names in a store's folder.
const (
	dataDir     = "data"
	indexDir    = "index"
	journalDir  = "journal"
	failedFile  = "failed" // left by a failure, for the next Open
	ballastFile = "ballast"
)

// Names lists what a store puts in its folder.
var Names = []string{dataDir, indexDir, journalDir, failedFile, ballastFile}

const (
	defaultCheckpointInterval = 2 * time.Second
	defaultJournalBytes       = 2 << 20
	defaultOpenFiles          = 4096
	indexCacheBytes           = 32 << 20
)

// ErrFailed wraps the error at which a store gave up on its disk.
var ErrFailed = errors.New("disk failed")

// Options configure a store. The zero value works.
type Options struct {
	FS     vfs.FS       // default: the operating system's
	Logger *slog.Logger // default: slog.Default
	BootID string       // default: the machine's

	// Capacity limits the space that pages take. Zero is the whole file system.
	Capacity uint64

	// OnFailure is called once, when the store gives up on its disk. It must
	// not block or use the store.
	OnFailure func(error)

	// Tests shorten these to reach rare paths.
	CheckpointInterval time.Duration
	FilePages          uint64 // a data file is left at this size
	JournalBytes       int64  // a checkpoint leaves a journal of this size
	OpenFiles          int    // idle data files are closed beyond this many
}

// A Store is an open chunk store.
type Store struct {
	dir   string
	opts  Options
	files *dataFiles
	db    *pebbledb.DB

	failure  atomic.Pointer[error]
	warnOnce sync.Once

	ballastMu sync.Mutex

	checkpointMu sync.Mutex // one checkpoint at a time; taken before syncMu
	syncMu       sync.Mutex // one sync at a time; taken before logMu
	synced       atomic.Uint64

	// logMu is held from a record's append until its change is in memory, and is
	// taken before mu. The kernel can make an append wait, so readers do without it.
	logMu   sync.Mutex
	journal *journal

	mu       sync.Mutex // never held across a write
	state    state
	stale    bool // state differs from the last checkpoint's
	memory   memory
	space    space
	lastEdit map[dfs.TargetID]uint64 // each target's latest record, until a checkpoint has it

	wake       chan struct{} // asks for a checkpoint
	stop       chan struct{}
	background sync.WaitGroup
}

// Create makes an empty store in dir, in place of any that is there.
func Create(dir string, opts Options) error {
	s := newStore(dir, opts)
	fs := s.opts.FS
	for _, name := range []string{dataDir, indexDir, journalDir} {
		if err := errors.Join(fs.RemoveAll(s.path(name)), fs.MkdirAll(s.path(name), 0o700)); err != nil {
			return err
		}
	}
	if err := s.openIndex(); err != nil {
		return err
	}
	s.state = state{Format: Format, Clean: true}
	return errors.Join(s.writeIndex(nil, s.state.encode()), s.db.Close(), pebbledb.SyncDir(fs, dir))
}

// Open opens the store in dir and recovers it. All that it holds is on disk by
// the time it returns.
func Open(dir string, opts Options) (*Store, error) {
	s := newStore(dir, opts)
	for _, name := range []string{indexDir, journalDir} {
		if _, err := s.opts.FS.Stat(s.path(name)); err != nil {
			return nil, err
		}
	}
	s.adjustBallast()
	if err := s.openIndex(); err != nil {
		return nil, err
	}
	if err := s.recover(); err != nil {
		return nil, errors.Join(fmt.Errorf("recover %s: %w", dir, err), s.release())
	}
	s.background.Go(s.checkpointLoop)
	s.background.Go(func() { s.files.writebackLoop(s.stop) })
	return s, nil
}

func newStore(dir string, opts Options) *Store {
	opts.FS = cmp.Or(opts.FS, vfs.Default)
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	opts.BootID = cmp.Or(opts.BootID, bootid.Current())
	opts.CheckpointInterval = cmp.Or(opts.CheckpointInterval, defaultCheckpointInterval)
	opts.FilePages = min(cmp.Or(opts.FilePages, filePages), filePages)
	opts.JournalBytes = cmp.Or(opts.JournalBytes, defaultJournalBytes)
	opts.OpenFiles = cmp.Or(opts.OpenFiles, defaultOpenFiles)
	s := &Store{
		dir:      dir,
		opts:     opts,
		memory:   newMemory(),
		lastEdit: map[dfs.TargetID]uint64{},
		wake:     make(chan struct{}, 1),
		stop:     make(chan struct{}),
	}
	s.files = newDataFiles(opts.FS, s.path(dataDir), opts.OpenFiles)
	return s
}

func (s *Store) path(name string) string { return s.opts.FS.PathJoin(s.dir, name) }

func (s *Store) openIndex() (err error) {
	s.db, err = pebbledb.Open(s.path(indexDir), pebbledb.Options{
		FS:         s.opts.FS,
		Logger:     s.opts.Logger,
		CacheBytes: indexCacheBytes,
		OnFailure:  func(err error) { _ = s.Fail(err) }, // Err reports it
	})
	return err
}

// Close takes everything to disk and closes the store. No other call may be
// under way, and none may follow.
func (s *Store) Close() error {
	close(s.stop)
	s.background.Wait()
	s.mu.Lock()
	s.state.Clean, s.stale = true, true
	s.mu.Unlock()
	return errors.Join(s.Checkpoint(), s.release())
}

func (s *Store) release() error {
	return errors.Join(s.journal.close(), s.files.close(), s.db.Close())
}

// Err returns the store's failure, if there has been one. It lasts until the
// store is opened again: after a failed sync the kernel forgets which pages it
// did not write, so another sync would succeed without them.
func (s *Store) Err() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Fail gives up on the disk, and returns what Err returns from now on.
func (s *Store) Fail(cause error) error {
	err := fmt.Errorf("%s: %w: %w", s.dir, ErrFailed, cause)
	if s.failure.CompareAndSwap(nil, &err) {
		// The page cache may hold what the disk never will, so the next Open must
		// not trust it. A disk that cannot even take this note will not open.
		if f, err := s.opts.FS.Create(s.path(failedFile), vfs.WriteCategoryUnspecified); err == nil {
			_ = f.Close() // only the name matters
		}
		if s.opts.OnFailure != nil {
			s.opts.OnFailure(err)
		}
	}
	return s.Err()
}

// Notes returns the notes that were last set.
func (s *Store) Notes() Notes {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.Notes
}

// EditNotes changes the notes. They reach the disk with the next checkpoint.
func (s *Store) EditNotes(edit func(*Notes)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.state.Notes
	edit(&s.state.Notes)
	s.stale = s.stale || before != s.state.Notes
}

// Assign notes which targets belong on the disk, empty ones too, and their chains.
// That reaches the disk with the next checkpoint.
func (s *Store) Assign(targets map[dfs.TargetID]dfs.ChainID) {
	var assigned counts[dfs.TargetID]
	for target, chain := range targets {
		assigned.add(target, int(chain))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stale = s.stale || !maps.Equal(assigned, s.state.Assigned)
	s.state.Assigned = assigned
}
