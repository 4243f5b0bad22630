package server

import (
	"context"
	"time"
)

const (
	retryPause    = 20 * time.Millisecond
	maxRetryPause = 2 * time.Second
)

// persist, which runs without mu, repeats fn until it succeeds or ctx ends.
func (t *term) persist(ctx context.Context, what string, fn func() error) error {
	for pause := retryPause; ; pause = min(2*pause, maxRetryPause) {
		err := fn()
		if err == nil {
			return nil
		}
		if pause == maxRetryPause && ctx.Err() == nil {
			t.warn(what, err)
		}
		if !sleep(ctx, pause, nil) {
			return ctx.Err()
		}
	}
}

// A signal wakes one goroutine, now or when it next sleeps.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// sleep waits for d or for early, which may be nil. It reports whether ctx is live.
func sleep(ctx context.Context, d time.Duration, early <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-early:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// wait is sleep without a time limit.
func wait(ctx context.Context, event <-chan struct{}) bool {
	select {
	case <-event:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
