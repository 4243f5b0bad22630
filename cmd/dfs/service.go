package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/httpport"
	"github.com/dfs/dfs/internal/keys"
	"github.com/dfs/dfs/internal/transport"
)

// A daemon is what every service is given.
type daemon struct {
	key      *keys.Key
	listener net.Listener
	port     *httpport.Port // nil without --http
	log      *slog.Logger
}

// serviceFlags are the flags that serviceAction reads, followed by a service's own.
func serviceFlags(own ...cli.Flag) []cli.Flag {
	return append([]cli.Flag{keyFlag(), stringFlag("listen", "", "serve on `ADDR`, as host:port"), httpFlag(), logLevelFlag()}, own...)
}

// serviceAction makes the action of a service that takes from least to most
// arguments and runs until it is signalled.
func serviceAction(least, most int, run func(*cli.Context, daemon) error) cli.ActionFunc {
	return func(c *cli.Context) (err error) {
		var d daemon
		addr, err := required(c, "listen")
		if err := cmp.Or(wantArgs(c, least, most), err); err != nil {
			return err
		}
		if d.log, err = newLogger(c, os.Stderr); err != nil {
			return err
		}
		if d.key, err = loadKey(c); err != nil {
			return err
		}
		if err := d.key.Require(keys.Admin); err != nil {
			return err
		}
		if d.listener, err = transport.Listen(addr); err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		defer d.listener.Close()
		if d.port, err = openPort(c, d.log); err != nil {
			return err
		}
		defer d.port.Close()
		return unlessSignalled(c.Context, run(c, d))
	}
}

func (d daemon) ready() {
	d.port.Ready()
	announceReady(d.log, "listen", d.listener.Addr().String())
}

func httpFlag() cli.Flag {
	return stringFlag("http", "", "serve /metrics and /healthz, and from mgmtd the status page, on `ADDR`; it needs no key")
}

// openPort opens the port that httpFlag names, if it names one.
func openPort(c *cli.Context, log *slog.Logger) (*httpport.Port, error) {
	port, err := httpport.Open(c.String("http"), log)
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	return port, nil
}

// unlessSignalled drops an error that only says a signal asked for the stop.
func unlessSignalled(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func advertiseFlag() cli.Flag {
	return stringFlag("advertise", "", "the `ADDR` that others dial, if it is not the one to listen on")
}
