package main

import (
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/dfs/dfs/internal/allinone"
)

func TestDumpByRootLeavesTheFolderToItsOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	const owner = 4242
	dir := t.TempDir()
	cluster, err := allinone.Start(t.Context(), allinone.Config{
		Dir: dir, Listen: "127.0.0.1:0", Nodes: new(0), MetaServers: 1, Logger: slog.New(slog.DiscardHandler),
	})
	if err == nil {
		err = cluster.Stop()
	}
	if err != nil {
		t.Fatal(err)
	}
	eachFile := func(visit func(path string, info fs.FileInfo) error) {
		err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			if err != nil {
				return err
			}
			return visit(path, info)
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	eachFile(func(path string, _ fs.FileInfo) error { return os.Lchown(path, owner, owner) })

	if status, _, stderr := runMain(t, "dump", "--dir", dir, t.TempDir()+"/dump"); status != 0 {
		t.Fatal(stderr)
	}
	eachFile(func(path string, info fs.FileInfo) error {
		if uid := info.Sys().(*syscall.Stat_t).Uid; uid != owner {
			t.Errorf("%s belongs to user %d", path, uid)
		}
		return nil
	})
}
