package integration

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dfs/dfs/integration/internal/rig"
)

const pageSize = 4 * kib

// An msync holds up the write-back that a withdrawal of other pages needs.
func TestMappedStoresAndMsyncsOnBothMountsAllLand(t *testing.T) {
	onEach(t, everywhere, func(t *testing.T, p pair) {
		const pages, workers = 64, 4
		writeFile(t, p.a+"/f", make([]byte, pages*pageSize))
		want, seed := make([]byte, pages*pageSize), seeded(t).Uint64()
		var files [workers]file
		var mappings [workers][]byte
		for w := range workers {
			files[w] = open(t, p.both()[w%2]+"/f", os.O_RDWR)
			mappings[w] = files[w].mmap(len(want), unix.MAP_SHARED)
		}
		together(t, workers, func(w int) (err error) {
			debug.SetPanicOnFault(true)
			r := rand.New(rand.NewPCG(seed, uint64(w)))
			for i := 0; i < rig.Size(200, 1000) && err == nil; i++ {
				at := r.IntN(pages) * pageSize
				// The kernel makes the store, so that a fault does not hold up Go's runtime.
				want[at+w] = byte(1 + i%255)
				if err = storeInto(mappings[w][at+w:], want[at+w]); err == nil && w < 2 && i%3 == 0 {
					err = unix.Msync(mappings[w][at:][:pageSize], unix.MS_SYNC)
				}
			}
			return errors.Join(err, unix.Msync(mappings[w], unix.MS_SYNC))
		})
		for _, f := range files {
			f.wantAll(want)
		}
	})
}

func storeInto(memory []byte, value byte) error {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return err
	}
	defer func() { _ = unix.Close(pipe[0]) }()
	defer func() { _ = unix.Close(pipe[1]) }()
	_, err := unix.Write(pipe[1], []byte{value})
	if err == nil {
		_, err = unix.Read(pipe[0], memory[:1])
	}
	return err
}

func TestMappedStoreLandsWhereAnotherMountHasLengthenedTheFile(t *testing.T) {
	onEach(t, everywhere, func(t *testing.T, p pair) {
		for name, lengthen := range map[string]func(a, b file){
			"far":        func(a, b file) { b.put(mib, []byte("y")); a.stat() },
			"unread":     func(_, b file) { b.put(100, content(2, 100)) },
			"unread-far": func(_, b file) { b.put(100, content(2, mib)) },
			"near":       func(a, b file) { b.put(100, content(2, 100)); a.want(100, content(2, 100)) },
		} {
			b := create(t, p.b+"/"+name)
			b.put(0, content(1, 100))
			a := open(t, p.a+"/"+name, os.O_RDWR)
			mapping := a.mmap(pageSize, unix.MAP_SHARED)
			ok(t, compare(name, mapping[:100], content(1, 100)))
			lengthen(a, b)
			copy(mapping[150:], "store")
			ok(t, unix.Msync(mapping, unix.MS_SYNC))
			b.want(150, []byte("store"))
		}
	})
}

// The kernel gives a new open file the lock owner of one that it has just closed,
// possibly before it has told the mount of that close.
func TestLockOfAReopenedFileOutlivesTheOldOnesRelease(t *testing.T) {
	flock := func(fd int) error { return unix.Flock(fd, unix.LOCK_EX) }
	ofd := func(fd int) error {
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK})
	}
	onEach(t, basic, func(t *testing.T, p pair) {
		writeFile(t, p.a+"/f", nil)
		for _, lock := range []func(int) error{flock, ofd} {
			var holders atomic.Int32
			together(t, 2, func(side int) error {
				for range rig.Size(500, 3000) {
					fd, err := unix.Open(p.both()[side]+"/f", unix.O_RDWR|unix.O_CLOEXEC, 0)
					if err != nil {
						return err
					}
					for err = unix.EINTR; errors.Is(err, unix.EINTR); {
						err = lock(fd)
					}
					if holders.Add(1) != 1 && err == nil {
						err = errors.New("both mounts hold the lock")
					}
					err = errors.Join(err, unix.Fsync(fd)) // a round trip, for the other side to get in
					holders.Add(-1)
					if err = errors.Join(err, unix.Close(fd)); err != nil {
						return err
					}
				}
				return nil
			})
		}
	})
}

func TestFolderShowsOwnMkdirWhileOthersStatIt(t *testing.T) {
	onEach(t, basic, func(t *testing.T, p pair) {
		var done atomic.Bool
		together(t, 3, func(role int) (err error) {
			var st unix.Stat_t
			if role > 0 {
				for !done.Load() && err == nil {
					err = unix.Stat(p.a, &st)
				}
				return err
			}
			defer done.Store(true)
			for i := 0; i < rig.Size(400, 4000) && err == nil; i++ {
				if err = errors.Join(os.Mkdir(numbered(p.a, i), 0o755), unix.Stat(p.a, &st)); err == nil && int(st.Nlink) != i+3 {
					err = fmt.Errorf("a folder of %d folders has %d links", i+1, st.Nlink)
				}
			}
			return err
		})
	})
}

func TestProgramThatOutlastsItsMountReadsNothingStale(t *testing.T) {
	t.Parallel()
	for _, s := range []setup{twoMounts, {name: "dataset", options: "dataset"}} {
		t.Run(s.name, func(t *testing.T) {
			on(t, twoMounts, func(t *testing.T, p pair) {
				writeFile(t, p.b+"/f", []byte("old"))
				mount := p.cluster.Mount(s.options)
				fd, err := unix.Open(mount.Dir+"/f", unix.O_RDONLY|unix.O_CLOEXEC, 0)
				ok(t, err)
				defer func() { _ = unix.Close(fd) }()
				got := make([]byte, 3)
				_, err = unix.Pread(fd, got, 0)
				ok(t, err)

				mount.Stop()
				writeFile(t, p.b+"/f", []byte("new"))
				if _, err = unix.Pread(fd, got, 0); err == nil {
					t.Errorf("read %q after the mount had ended", got)
				}
			})
		})
	}
}

func TestExpiredLockHolderCannotTruncate(t *testing.T) {
	on(t, twoMounts, func(t *testing.T, p pair) {
		writeFile(t, p.a+"/f", []byte("old"))
		fd, err := unix.Open(p.a+"/f", unix.O_RDWR|unix.O_CLOEXEC, 0)
		ok(t, err)
		defer func() { _ = unix.Close(fd) }()
		ok(t, unix.Flock(fd, unix.LOCK_EX))

		p.mountA.Freeze()
		successor := open(t, p.b+"/f", os.O_RDWR)
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = unix.Flock(successor.fd(), unix.LOCK_EX)
		}
		ok(t, err)
		successor.put(0, []byte("new"))
		p.mountA.Thaw()

		wantErrno(t, "ftruncate", unix.Ftruncate(fd, 0), unix.EIO)
		wantErrno(t, "punch", unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 3), unix.EIO)
		successor.wantAll([]byte("new"))
	})
}

// Closing a mount withdraws the pages of its open files. One that was changed
// through a mapping must be compared with storage, so with the servers frozen the
// withdrawal waits in the kernel, beyond the reach of signals.
func TestKilledClientEndsAlthoughItIsWithdrawingPages(t *testing.T) {
	on(t, twoMounts, func(t *testing.T, p pair) {
		needRoot(t)
		writeFile(t, p.b+"/f", content(1, pageSize))
		fd, err := unix.Open(p.a+"/f", unix.O_RDWR|unix.O_CLOEXEC, 0)
		ok(t, err)
		defer func() { _ = unix.Close(fd) }()
		mapping, err := unix.Mmap(fd, 0, pageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		ok(t, err)
		defer func() { ok(t, unix.Munmap(mapping)) }()
		ok(t, storeInto(mapping, 1))

		for _, server := range p.cluster.Processes() {
			server.Freeze()
			defer server.Thaw()
		}
		p.mountA.Signal(unix.SIGTERM)
		p.Eventually("a thread of the client to wait in the kernel", func() error {
			stats, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.mountA.Pid()))
			for _, stat := range stats {
				if text, _ := os.ReadFile(stat); bytes.Contains(text, []byte(") D ")) {
					return nil
				}
			}
			return errors.New("none does")
		})
		p.mountA.Kill() // waits for it to end
	})
}

// truncateUnanswered empties the file f on A, and returns once B sees that. The storage
// nodes are left frozen, so that the length is committed, but the answer waits.
func truncateUnanswered(t *testing.T, p pair) <-chan error {
	for _, node := range p.cluster.Nodes {
		node.Freeze()
	}
	truncated := make(chan error, 1)
	go func() { truncated <- unix.Truncate(p.a+"/f", 0) }()
	p.Eventually("the new length", func() error {
		if size := lstat(t, p.b+"/f").Size; size != 0 {
			return fmt.Errorf("the length is %d", size)
		}
		return nil
	})
	return truncated
}

func TestTruncationWhoseAnswerIsLostIsAppliedOnce(t *testing.T) {
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		p := mountPair(r, r.SplitCluster(3))
		writeFile(t, p.a+"/f", []byte("old"))
		truncated := truncateUnanswered(t, p)
		p.mountA.Freeze()
		p.cluster.Kill()
		p.cluster.Start()

		writeFile(t, p.b+"/f", []byte("new")) // waits for A to expire
		p.mountA.Thaw()
		ok(t, <-truncated)
		wantFile(t, p.b+"/f", []byte("new"))
	})
}

func TestTruncatingMountShowsTheLengthThatAnotherHasSeen(t *testing.T) {
	rig.Test(t, func(t *testing.T, r *rig.Rig) {
		p := mountPair(r, r.SplitCluster(3))
		writeFile(t, p.a+"/f", []byte("old"))
		lstat(t, p.a+"/f") // The kernel keeps this.
		truncated := truncateUnanswered(t, p)
		if size := lstat(t, p.a+"/f").Size; size != 0 {
			t.Errorf("the length is %d on A, after B has seen 0", size)
		}
		for _, node := range p.cluster.Nodes {
			node.Thaw()
		}
		ok(t, <-truncated)
	})
}

func TestAttributesNeverGoBackBetweenMounts(t *testing.T) {
	size := func(st *unix.Stat_t) int64 { return st.Size }
	changes := map[string]struct {
		raise func(fd int, to int64) error
		value func(*unix.Stat_t) int64
	}{
		"truncate": {unix.Ftruncate, size},
		"write":    {func(fd int, to int64) error { _, err := unix.Pwrite(fd, []byte{1}, to-1); return err }, size},
		"chmod":    {func(fd int, to int64) error { return unix.Fchmod(fd, uint32(to)) }, func(st *unix.Stat_t) int64 { return int64(st.Mode) }},
	}
	onEach(t, basic, func(t *testing.T, p pair) {
		for name, change := range changes {
			a := create(t, p.a+"/"+name).fd()
			b := open(t, p.b+"/"+name, os.O_RDONLY).fd()
			ok(t, unix.Fchmod(a, 0))
			var done atomic.Bool
			together(t, 2, func(role int) (err error) {
				defer done.Store(true)
				for to := int64(1); role == 0 && to <= 0o777 && err == nil; to++ {
					err = change.raise(a, to)
				}
				for role == 1 && !done.Load() && err == nil {
					var first, second unix.Stat_t
					if err = errors.Join(unix.Fstat(b, &first), unix.Fstat(a, &second)); err == nil && change.value(&second) < change.value(&first) {
						err = fmt.Errorf("%s: A shows %d after B has shown %d", name, change.value(&second), change.value(&first))
					}
				}
				return err
			})
		}
	})
}

func TestRemovedNameNeverComesBackBetweenMounts(t *testing.T) {
	on(t, noNameCache, func(t *testing.T, p pair) {
		const count = 300
		for i := range count {
			writeFile(t, numbered(p.a, i), nil)
		}
		exists := func(dir string, i int) bool { return unix.Access(numbered(dir, i), unix.F_OK) == nil }
		var watched atomic.Int64
		together(t, 2, func(role int) (err error) {
			for i := 0; i < count && err == nil; i++ {
				if role == 0 {
					for watched.Load() < int64(i) {
						runtime.Gosched()
					}
					err = unix.Unlink(numbered(p.a, i))
					continue
				}
				watched.Store(int64(i))
				for start := time.Now(); exists(p.b, i) && time.Since(start) < rig.Patience; {
				}
				if exists(p.a, i) {
					err = fmt.Errorf("A shows file %d after B has missed it", i)
				}
			}
			watched.Store(count)
			return err
		})
	})
}
