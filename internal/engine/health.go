package engine

import (
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
)

// An origin is judged by its last judgedRequests, so that a busy one is seen to fail, and to recover, within seconds.
// One that has had fewer is judged by the last five minutes.
const judgedRequests, judgedSamples = 20, 5 * 60 / sampleEvery

// A quiet origin has recovered once it has had recoveredAfter requests since its last error, and that is recoveredFor old.
const recoveredAfter, recoveredFor = 3, 30 * time.Second

func (en *Engine) originHealth() (all []stats.OriginHealth) {
	traffic := en.roster.ByOrigin()
	en.mu.RLock()
	defer en.mu.RUnlock()
	for _, name := range slices.Sorted(maps.Keys(en.mu.origins)) {
		now := traffic[name]
		if now.Requests == 0 {
			continue
		}
		var then meter.Traffic
		var recovered bool
		for i, sample := range en.mu.traffic {
			if now.Requests-sample[name].Requests >= judgedRequests || (i == 0 && len(en.mu.traffic) == judgedSamples) {
				then = sample[name]
			}
			if sample[name].Errors == now.Errors && now.Requests-sample[name].Requests >= recoveredAfter {
				recovered = time.Since(now.Last.Time) >= recoveredFor
			}
		}
		h := stats.OriginHealth{Name: name, Requests: now.Requests, Errors: now.Errors}
		h.Failing = !recovered && (now.Errors-then.Errors)*20 > now.Requests-then.Requests
		if err := now.Last.Err; err != nil {
			h.LastError, h.LastErrorTime, h.Remedy = err.Error(), now.Last.Time, remedyFor(err)
		}
		all = append(all, h)
	}
	return all
}

func remedyFor(err error) string {
	switch status := remote.RefusalIn(err).Status; {
	case errors.Is(err, fs.ErrPermission):
		return "Check its credentials and what they allow, and reload."
	case errors.Is(err, remote.ErrUnreachable):
		return "Check that it is running, its url and endpoint, and the network to it."
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable:
		return "It is overloaded or down. If it is overloaded, lower its connections."
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "Check the origin and the network. If it is only slow, raise its timeout."
	case errors.Is(err, remote.ErrRejected):
		return "Check its url, region and TLS settings."
	}
	return "Look at the origin's own log. With stale_if_error, cached files are served meanwhile."
}
