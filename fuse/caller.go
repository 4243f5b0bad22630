package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// procStatus returns the fields of /proc/PID/status; none if it cannot be read.
func procStatus(pid uint32) map[string]string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	fields := map[string]string{}
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(line, ":")
		fields[name] = strings.TrimSpace(value)
	}
	return fields
}

// isKilled reports whether a thread is dying of a signal. The kernel turns any
// signal that will kill a process into SIGKILL for each of its threads.
func isKilled(pid uint32) bool {
	status := procStatus(pid)
	for _, field := range []string{"SigPnd", "ShdPnd"} {
		if pending, _ := strconv.ParseUint(status[field], 16, 64); pending&(1<<(syscall.SIGKILL-1)) != 0 {
			return true
		}
	}
	// One that has taken the signal, and is closing its files, shows it as its
	// exit status. These are fields 9 and 52 of proc_pid_stat(5).
	const flagsField, exitField, firstAfterName, exiting = 9, 52, 3, 0x4
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	stat := strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))
	if len(stat) <= exitField-firstAfterName {
		return false
	}
	flags, _ := strconv.ParseUint(stat[flagsField-firstAfterName], 10, 64)
	exit, _ := strconv.ParseUint(stat[exitField-firstAfterName], 10, 32)
	return flags&exiting != 0 && syscall.WaitStatus(exit).Signaled()
}

// inGroup reports whether the caller is root or a member of a group. Requests
// carry only the primary one.
func inGroup(caller fuse.Caller, gid uint32) bool {
	return caller.Uid == 0 || caller.Gid == gid ||
		slices.Contains(strings.Fields(procStatus(caller.Pid)["Groups"]), strconv.FormatUint(uint64(gid), 10))
}

// A systemCall is what a thread sleeps in. Outside any, its number is -1.
type systemCall struct {
	number    int
	arguments [4]int64
}

var errAwake = errors.New("the thread is running")

// currentCall reads a thread's folder in /proc. That takes the right to trace it.
func currentCall(procDir string) (call systemCall, err error) {
	text, err := os.ReadFile(procDir + "/syscall")
	if err != nil {
		return call, err
	}
	fields := strings.Fields(string(text))
	if len(fields) <= 1 {
		return call, errAwake
	}
	call.number, err = strconv.Atoi(fields[0])
	for i, field := range fields[1:min(len(fields), 1+len(call.arguments))] {
		call.arguments[i], _ = strconv.ParseInt(field, 0, 64) // An address is in range.
	}
	return call, err
}

// stringAt reads a path from a thread's memory. It is empty if that fails.
func stringAt(thread uint32, address int64) string {
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", thread))
	if err != nil {
		return ""
	}
	defer memory.Close()
	// A page at a time: one that the path does not reach may be mapped from this mount.
	var path []byte
	for page := int64(os.Getpagesize()); len(path) < unix.PathMax; {
		part := make([]byte, page-address%page)
		if _, err := memory.ReadAt(part, address); err != nil {
			break
		}
		part, _, ended := bytes.Cut(part, []byte{0})
		if path = append(path, part...); ended {
			return string(path)
		}
		address += int64(len(part))
	}
	return ""
}
