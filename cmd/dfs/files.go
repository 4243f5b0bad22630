package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os/signal"
	"slices"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/fuse/client"
	"github.com/dfs/dfs/internal/fileops"
)

// A fileRun is one run of a command that works on files. It goes on after a file
// that fails, and fails at the end.
type fileRun struct {
	*cli.Context
	job      *fileops.Job
	bar      *progressBar // nil unless one is showing
	failures []string
}

// errReported ends a command that has already said what went wrong.
var errReported = errors.New("some files failed")

// fileAction makes the action of a command that takes least or more paths.
func fileAction(least int, run func(*fileRun) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := wantArgs(c, least, math.MaxInt); err != nil {
			return err
		}
		if slices.Contains(c.Args().Slice(), "") { // An unset variable must not mean the top folder.
			return errors.New("a path is empty")
		}
		// Dying in `dfs ls | head` would leave other clients to wait out this one's lease.
		signal.Ignore(syscall.SIGPIPE)
		r := &fileRun{Context: c, failures: []string{}}
		r.job = &fileops.Job{Recursive: c.Bool("recursive"), NoClobber: c.Bool("no-clobber"), Parallel: c.Int("jobs"), Failed: r.fail}
		switch err := run(r); {
		case c.Err() != nil && (err != nil || len(r.failures) > 0):
			return errors.New("interrupted")
		case errors.Is(err, syscall.EPIPE), err == nil && len(r.failures) > 0:
			return errReported
		case err != nil: // A line break in it belongs to a name.
			return errors.New(escaped(err.Error()))
		default:
			return nil
		}
	}
}

func (r *fileRun) ctx() context.Context { return r.Context.Context }

func (r *fileRun) fail(err error) {
	message := escaped(err.Error())
	r.failures = append(r.failures, message)
	r.bar.aside(func() { fmt.Fprintln(r.App.ErrWriter, "dfs:", message) })
}

// sourcesAndDest splits the arguments of a copy or a move.
func (r *fileRun) sourcesAndDest() (sources []string, dest string) {
	args := r.Args().Slice()
	return args[:len(args)-1], args[len(args)-1]
}

// dial reaches the cluster that adminFlags name.
func dial[T any](c *cli.Context, connect func(context.Context, client.Config) (T, error)) (none T, _ error) {
	addrs, err := clusterAddrs(c)
	keyFile, keyErr := required(c, "key")
	if err := cmp.Or(err, keyErr); err != nil {
		return none, err
	}
	ctx, cancel := context.WithTimeout(c.Context, adminTimeout)
	defer cancel()
	return connect(ctx, client.Config{Cluster: addrs, KeyFile: keyFile})
}

func (r *fileRun) withClient(use func(*client.Client) error) error {
	files, err := dial(r.Context, client.Dial)
	if err != nil {
		return err
	}
	err = use(files)
	// After an interrupt too: only a clean end returns the tokens at once.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.ctx()), adminTimeout)
	defer cancel()
	return cmp.Or(err, files.Close(ctx))
}

// failureReport is the part of every JSON report that says what went wrong.
type failureReport struct {
	Errors []string `json:"errors"`
}

// report prints, under --json, what a command has done, also if it then failed.
func report[T any](r *fileRun, err error, describe func(fileops.Progress, failureReport) T) error {
	if !r.Bool("json") {
		return err
	}
	failures := failureReport{r.failures}
	if err != nil {
		failures.Errors = append(failures.Errors, escaped(err.Error()))
	}
	return cmp.Or(err, printJSON(r.Context, describe(r.job.Progress(), failures)))
}

func noClobberFlag() cli.Flag {
	return switchFlag("no-clobber", "n", "leave files that exist at the destination")
}

func jobsFlag() cli.Flag {
	return &cli.IntFlag{
		Name: "jobs", Aliases: []string{"j"}, Value: fileops.DefaultParallel, Base: 10, Usage: "work on `N` files at once",
		Action: wantRange("jobs", 1, 1024),
	}
}

// masked returns a mode without the bits of the user's umask.
func masked(mode fs.FileMode) fs.FileMode {
	umask := syscall.Umask(0o077)
	syscall.Umask(umask)
	return mode &^ fs.FileMode(umask)
}
