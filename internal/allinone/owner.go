package allinone

import (
	"io/fs"
	"os"
	"syscall"
)

// returnToOwner gives what root has made under dir to the user who owns dir.
func returnToOwner(dir string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	top, err := root.Stat(".")
	if err != nil {
		return err
	}
	owner := top.Sys().(*syscall.Stat_t)
	if os.Geteuid() != 0 || owner.Uid == 0 {
		return nil
	}
	return fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := root.Lstat(path)
		if err != nil {
			return err
		}
		// A file with a second name may be one of root's own, from elsewhere.
		if file := info.Sys().(*syscall.Stat_t); file.Uid != 0 || !info.IsDir() && file.Nlink > 1 {
			return nil
		}
		return root.Lchown(path, int(owner.Uid), int(owner.Gid))
	})
}
