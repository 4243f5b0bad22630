package main

import (
	"cmp"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// terminalWidth returns how many columns w has, and whether it is a terminal.
func terminalWidth(w io.Writer) (columns int, ok bool) {
	const usual = 80
	if f, isFile := w.(*os.File); isFile {
		if size, err := unix.IoctlGetWinsize(int(f.Fd()), unix.TIOCGWINSZ); err == nil {
			return cmp.Or(int(size.Col), usual), true
		}
	}
	return usual, false
}

func isTerminal(w io.Writer) bool {
	_, ok := terminalWidth(w)
	return ok
}
