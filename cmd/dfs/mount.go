package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fuse"
	"github.com/dfs/dfs/internal/transport"
)

// unmountTimeout bounds write-back at a signal, when the cluster may be gone for good.
const unmountTimeout = time.Minute

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:      "mount",
		Usage:     "mount a cluster",
		ArgsUsage: "ADDRS MOUNTPOINT",
		Description: `ADDRS is a comma-separated list of mgmtd addresses. Unmounting, or a signal,
writes everything back and ends the command.

In the background it logs to /var/log/dfs/, or for users other than root to
~/.local/state/dfs/, unless -o log=FILE names another place.

Example: dfs mount --key client.key -o cache-size=1G head1,head2 /mnt/dfs`,
		Flags: []cli.Flag{
			keyFlag(),
			&cli.StringSliceFlag{Name: "options", Aliases: []string{"o"}, Usage: "comma-separated `OPTIONS`, such as ro, subdir=PATH, cache-size=SIZE, http=ADDR, soft and dataset"},
			&cli.BoolFlag{Name: "background", Usage: "return once the mount is usable"},
			logLevelFlag(),
		},
		Action: runMount,
	}
}

// A mountRequest is a mount as the user or mount(8) asked for it.
type mountRequest struct {
	addrs, dir string
	keyFile    string // unless the options name one
	options    []string
	logFile    string
	logLevel   string
}

// addOptions takes an -o list, of which log= is this command's own.
func (r *mountRequest) addOptions(list string) {
	for option := range strings.SplitSeq(list, ",") {
		if path, ok := strings.CutPrefix(option, "log="); ok {
			r.logFile = path
		} else if option != "" {
			r.options = append(r.options, option)
		}
	}
}

// config checks the request, and touches nothing.
func (r *mountRequest) config() (cfg fuse.Config, err error) {
	if cfg.Options, err = fuse.ParseOptions(strings.Join(r.options, ",")); err != nil {
		return cfg, err
	}
	if cfg.Cluster, err = transport.ParseAddrs(r.addrs); err != nil {
		return cfg, err
	}
	if cfg.KeyFile = cmp.Or(cfg.Options.Key, r.keyFile); cfg.KeyFile == "" {
		return cfg, errors.New("no key: give -o key=FILE or --key FILE, or set DFS_KEY")
	}
	if r.dir == "" {
		return cfg, errors.New("the mount point's name is empty")
	}
	cfg.Source = r.addrs
	cfg.Dir, err = filepath.Abs(r.dir)
	return cfg, err
}

func runMount(c *cli.Context) error {
	report := parentReport()
	err := mountAndServe(c, report)
	report.send(err)
	return err
}

func mountAndServe(c *cli.Context, report *startReport) error {
	if err := wantArgs(c, 2, 2); err != nil {
		return err
	}
	request := mountRequest{addrs: c.Args().Get(0), dir: c.Args().Get(1), keyFile: c.String("key"), logLevel: c.String("log-level")}
	request.addOptions(strings.Join(c.StringSlice("options"), ","))
	if c.Bool("background") {
		return mountInBackground(c.Context, request)
	}
	cfg, err := request.config()
	if err != nil {
		return err
	}
	log := os.Stderr
	if request.logFile != "" {
		if log, err = openLog(request.logFile); err != nil {
			return err
		}
		defer log.Close()
	}
	if cfg.Logger, err = newLogger(c, log); err != nil {
		return err
	}

	server, err := fuse.Mount(c.Context, cfg)
	if err != nil {
		return err
	}
	// A working directory would keep its file system from being unmounted.
	if err := os.Chdir("/"); err != nil {
		cfg.Logger.Warn("cannot leave the working directory", "err", err)
	}
	announceReady(cfg.Logger, "cluster", cfg.Source, "dir", cfg.Dir, "pid", os.Getpid())
	report.send(nil)
	return serveMount(c.Context, server, cfg.Logger)
}

// serveMount returns once the mount is gone and written back.
func serveMount(ctx context.Context, server *fuse.Server, log *slog.Logger) (err error) {
	unmounted := make(chan error, 1)
	go func() { unmounted <- server.Wait() }()
	select {
	case err = <-unmounted:
	case <-ctx.Done():
		err = unmount(ctx, server)
	}
	if err != nil {
		return fmt.Errorf("unmount: %w", err)
	}
	log.Info("unmounted")
	return nil
}

// unmount writes back although a signal has cancelled ctx.
func unmount(ctx context.Context, server *fuse.Server) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), unmountTimeout)
	defer cancel()
	return server.Unmount(ctx)
}
