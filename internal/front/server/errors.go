package server

import (
	"net/http"
	"strconv"
	"time"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/remote"
)

func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	status := statuses[front.Classify(err)]
	if status == http.StatusConflict && r.Header.Get("If-None-Match") == "*" {
		status = http.StatusPreconditionFailed
	}
	if status >= 500 && r.Context().Err() == nil {
		s.node.Logger.Warn("request failed", "method", r.Method, "path", r.URL.Path, "status", status, "error", err)
	}
	clear(w.Header())
	if pause := remote.RefusalIn(err).RetryAfter; pause > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(pause/time.Second)))
	}
	refuse(w, err.Error(), status)
}

var statuses = [...]int{
	front.OriginFailed: http.StatusBadGateway,
	front.Invalid:      http.StatusBadRequest,
	front.NotFound:     http.StatusNotFound,
	front.Conflict:     http.StatusConflict,
	front.Denied:       http.StatusForbidden,
	front.NoSpace:      http.StatusInsufficientStorage,
	front.Unavailable:  http.StatusServiceUnavailable,
	front.Unsupported:  http.StatusNotImplemented,
	front.TimedOut:     http.StatusGatewayTimeout,
}
