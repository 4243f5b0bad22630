package main

import (
	"fmt"
	"io"
	"log/slog"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fuse"
)

// envOf names the environment variable that stands in for a flag.
func envOf(flag string) []string {
	return []string{"DFS_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))}
}

func stringFlag(name, value, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: value, Usage: usage, EnvVars: envOf(name)}
}

func switchFlag(name, short, usage string) cli.Flag {
	return &cli.BoolFlag{Name: name, Aliases: []string{short}, Usage: usage, DisableDefaultText: true}
}

func countFlag(name string, value, least, most int, usage string) cli.Flag {
	return &cli.IntFlag{Name: name, Value: value, Base: 10, Usage: usage, EnvVars: envOf(name), Action: wantRange(name, least, most)}
}

// wantRange makes the action of a flag whose value runs from least to most.
func wantRange(name string, least, most int) func(*cli.Context, int) error {
	return func(_ *cli.Context, n int) error {
		if n < least || n > most {
			return fmt.Errorf("--%s %d: want from %d to %d", name, n, least, most)
		}
		return nil
	}
}

func clusterFlag() cli.Flag {
	return stringFlag("cluster", "", "the mgmtd addresses, as comma-separated `ADDRS`")
}

func keyFlag() cli.Flag {
	return stringFlag("key", "", "the cluster's key `FILE`")
}

func logLevelFlag() cli.Flag {
	return stringFlag("log-level", "info", "log from this `LEVEL` up: debug, info, warn or error")
}

func jsonFlag() cli.Flag {
	return &cli.BoolFlag{Name: "json", Usage: "print JSON"}
}

// adminFlags are the flags that connect reads, followed by a command's own.
func adminFlags(own ...cli.Flag) []cli.Flag {
	return append([]cli.Flag{clusterFlag(), keyFlag()}, own...)
}

// newLogger returns a logger at the level of logLevelFlag.
func newLogger(c *cli.Context, w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(c.String("log-level"))); err != nil {
		return nil, fmt.Errorf("--log-level %q: want debug, info, warn or error", c.String("log-level"))
	}
	// Ctrl-C on `dfs up | tee` ends the reader first. The next log line must not end the write-back.
	signal.Ignore(syscall.SIGPIPE)
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level})), nil
}

// sizeOf returns the bytes that a string flag such as "512M" gives, or zero without one.
func sizeOf(c *cli.Context, name string) (uint64, error) {
	if c.String(name) == "" {
		return 0, nil
	}
	size, err := fuse.ParseSize(c.String(name))
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return size, nil
}
