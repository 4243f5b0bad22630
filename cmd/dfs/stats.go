package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fuse"
	"github.com/dfs/dfs/internal/activity"
)

const (
	minStatsInterval = 100 * time.Millisecond

	// statsPatience is for a client that is stopped; one that runs answers at once.
	statsPatience = 5 * time.Second

	clearScreen = "\x1b[H\x1b[2J"
)

func statsCommand() *cli.Command {
	return &cli.Command{
		Name:      "stats",
		Usage:     "show what a mount is doing, and what it waits for",
		ArgsUsage: "MOUNTPOINT",
		Description: `Prints a mount's rates, cache hits and waits for each interval, until Ctrl-C. It
needs no key, and works while the cluster does not answer. What the kernel serves
from its own caches never reaches the mount, and is not counted.

Example:
   dfs stats /mnt/dfs
   dfs stats --total --json /mnt/dfs`,
		Flags: []cli.Flag{
			&cli.DurationFlag{Name: "interval", Value: time.Second, Usage: "report every `TIME`"},
			&cli.UintFlag{Name: "count", Base: 10, Usage: "stop after `N` reports", DefaultText: "never"},
			&cli.BoolFlag{Name: "total", Usage: "report once, on all the time since it was mounted"},
			&cli.BoolFlag{Name: "json", Usage: "print each report as a line of JSON"},
		},
		Action: func(c *cli.Context) error { return unlessSignalled(c.Context, runStats(c)) },
	}
}

func runStats(c *cli.Context) error {
	if err := wantArgs(c, 1, 1); err != nil {
		return err
	}
	interval := c.Duration("interval")
	if interval < minStatsInterval {
		return fmt.Errorf("--interval %v: want at least %v", interval, minStatsInterval)
	}
	last, err := readStats(c.Context, c.Args().First())
	if err != nil {
		return err
	}
	if c.Bool("total") {
		return printActivity(c, activity.Between(fuse.Stats{}, last), "")
	}
	ticks := time.Tick(interval)
	for shown := uint(0); !c.IsSet("count") || shown < c.Uint("count"); shown++ {
		select {
		case <-c.Done():
			return nil
		case <-ticks:
		}
		next, err := readStats(c.Context, c.Args().First())
		if err != nil {
			return err
		}
		separator := ""
		if isTerminal(c.App.Writer) && !c.IsSet("count") {
			separator = clearScreen
		} else if shown > 0 {
			separator = "\n"
		}
		if err := printActivity(c, activity.Between(last, next), separator); err != nil {
			return err
		}
		last = next
	}
	return nil
}

func readStats(ctx context.Context, path string) (fuse.Stats, error) {
	var stats fuse.Stats
	done := make(chan error, 1)
	go func() {
		var err error
		stats, err = fuse.ReadStats(path)
		done <- err
	}()
	select {
	case err := <-done:
		return stats, err
	case <-ctx.Done():
		return fuse.Stats{}, ctx.Err()
	case <-time.After(statsPatience):
		return fuse.Stats{}, errors.New("the mount does not answer: give the mount point itself, and check that its client is not stopped")
	}
}

func printActivity(c *cli.Context, report activity.Report, separator string) error {
	if c.Bool("json") {
		return json.NewEncoder(c.App.Writer).Encode(report)
	}
	_, err := fmt.Fprintf(c.App.Writer, "%s%s, %s", separator, printable(c.Args().First()), report)
	return err
}
