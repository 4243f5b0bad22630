package fuse

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dfs/dfs/internal/dfs"
)

// nodeIDs translates between inodes and the kernel's names for them. They are
// the same, except that the kernel has a fixed one for the mount's root.
type nodeIDs struct {
	root dfs.InodeID
}

func (ids nodeIDs) inode(node uint64) dfs.InodeID {
	if node == fuse.FUSE_ROOT_ID {
		return ids.root
	}
	if node&standInFlag != 0 {
		node &= standInInode
	}
	return dfs.InodeID(node)
}

func (ids nodeIDs) node(id dfs.InodeID) uint64 {
	if id == ids.root {
		return fuse.FUSE_ROOT_ID
	}
	return uint64(id)
}

// kernel implements vfs.Kernel. A notice fails only if the kernel does not have
// the thing or the mount has gone, and then there is nothing to withdraw.
type kernel struct {
	server *fuse.Server
	device *os.File
	ids    nodeIDs

	shrinker *shrinker // nil without a watchdog
}

func (k kernel) DropAttr(id dfs.InodeID) bool {
	return k.server.InodeNotify(k.ids.node(id), -1, 0) != fuse.ENOENT
}

func (k kernel) DropPages(id dfs.InodeID, s dfs.Span) {
	length := int64(s.Len())
	if s.End > math.MaxInt64 {
		length = 0 // to the end
	}
	k.server.InodeNotify(k.ids.node(id), int64(s.Start), length)
}

// RaiseSize tells the kernel to store the file's last byte in its cache, and gives
// it an address that cannot be read. The kernel lengthens the file first, and then
// fails with EFAULT having stored nothing. No other notice changes a length, and
// to know the byte we would have to take the token from its writer.
func (k kernel) RaiseSize(id dfs.InodeID, size uint64) {
	notice := struct {
		fuse.OutHeader
		fuse.NotifyStoreOut
	}{
		// A notice has its code, as a positive number, where a reply has its error.
		fuse.OutHeader{Status: -fuse.NOTIFY_STORE_CACHE},
		fuse.NotifyStoreOut{Nodeid: k.ids.node(id), Offset: size - 1, Size: 1},
	}
	notice.Length = uint32(binary.Size(notice)) + notice.Size
	header, _ := binary.Append(nil, binary.NativeEndian, notice) // It has a fixed size.
	if unreadable, err := unreadableByte(); err == nil {
		k.write(header, unreadable)
	}
}

// BeginRaise sends RaiseSize's notice from a thread of its own. The kernel takes the
// length before it waits for the page, so a thread that sleeps in the call has set it.
func (k kernel) BeginRaise(id dfs.InodeID, size uint64) {
	const blindWait = 20 * time.Millisecond // without /proc
	thread, done := make(chan int), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(done)
		thread <- unix.Gettid()
		k.RaiseSize(id, size)
	}()
	dir := fmt.Sprint("/proc/self/task/", <-thread)
	for pause := 20 * time.Microsecond; ; pause = min(2*pause, time.Millisecond) {
		call, err := currentCall(dir)
		if err == nil && call.number == unix.SYS_WRITEV {
			return
		}
		blind := err != nil && !errors.Is(err, errAwake)
		if blind {
			pause = blindWait
		}
		select {
		case <-done:
			return
		case <-time.After(pause):
		}
		if blind {
			return
		}
	}
}

func (k kernel) LowerSize(id dfs.InodeID, size uint64) (bool, error) {
	return k.shrinker.shrink(k.ids.node(id), size)
}

func (k kernel) write(header, payload []byte) {
	if device, err := k.device.SyscallConn(); err == nil {
		_ = device.Control(func(fd uintptr) { _, _ = unix.Writev(int(fd), [][]byte{header, payload}) })
	}
}

// answerNow answers a request before its handler has returned.
func (k kernel) answerNow(request *fuse.InHeader, data []byte) {
	reply := fuse.OutHeader{Length: uint32(int(unsafe.Sizeof(fuse.OutHeader{})) + len(data)), Unique: request.Unique}
	header, _ := binary.Append(nil, binary.NativeEndian, reply) // It has a fixed size.
	k.write(header, data)
	const interrupt = 36
	request.Opcode = interrupt // go-fuse sends no answer to those.
}

var unreadableByte = sync.OnceValues(func() ([]byte, error) {
	return unix.Mmap(-1, 0, 1, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
})

func (k kernel) DropName(dir dfs.InodeID, name string) {
	k.server.EntryNotify(k.ids.node(dir), name)
}

func (k kernel) Prune(ids []dfs.InodeID) bool {
	nodes := make([]uint64, len(ids))
	for i, id := range ids {
		nodes[i] = k.ids.node(id)
	}
	return k.server.PruneNotify(nodes) != fuse.ENOSYS
}
