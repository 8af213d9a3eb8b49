package front

import (
	"context"
	"crypto/tls"
	"fmt"
	"strconv"
	"time"

	"github.com/tiercache/tiercache/internal/accesslog"
	"github.com/tiercache/tiercache/internal/engine/fetch"
)

// A Record is a request's line in the access log, while the request is served. Its front fills in what it learns.
type Record struct {
	accesslog.Line
	// Reads is set if the bytes that are sent are a file's.
	Reads bool

	log   *accesslog.Writer // nil if there is none
	conn  *Conn
	tally fetch.Tally
}

type recordKey struct{}

// Begin starts r, for a request that came on conn, which may be nil. It returns the context to serve that under.
func (r *Record) Begin(ctx context.Context, set *Settings, front string, conn *Conn) context.Context {
	*r = Record{log: set.accessLog, conn: conn}
	if r.log == nil {
		return ctx
	}
	r.Time, r.Front = time.Now(), front
	return fetch.WithTally(context.WithValue(ctx, recordKey{}, r), &r.tally)
}

// On reports whether r will be written, and so is worth filling in.
func (r *Record) On() bool { return r.log != nil }

// NoteSize tells the record of a request the size of the file that it has opened.
func NoteSize(ctx context.Context, size int64) {
	if r, ok := ctx.Value(recordKey{}).(*Record); ok {
		r.Size, r.Reads = new(size), true
	}
}

// Identify names the user by a valid token or else a certificate, if the client has shown one. state may be nil.
func (r *Record) Identify(set *Settings, token string, state *tls.ConnectionState) {
	if !r.On() {
		return
	}
	if right := set.rightOf(token); right != Anyone {
		r.User = right.String() + " token"
	} else if grant, err := set.issuers.Verify(token); err == nil {
		r.User = grant.User
	} else if state != nil && len(state.PeerCertificates) > 0 {
		r.User = state.PeerCertificates[0].Subject.String()
	}
}

// UserWithID returns what the access log calls a local user.
func UserWithID(uid uint32) string { return fmt.Sprint("uid ", uid) }

// End writes the line.
func (r *Record) End() {
	if !r.On() {
		return
	}
	if r.conn != nil {
		r.Client = r.conn.RemoteAddr().String()
	}
	if r.User == "" && r.conn != nil && r.conn.client.from.IsLoopback() {
		if uid, err := r.conn.user(); err == nil {
			r.User = UserWithID(uid)
		}
	}
	succeeded := r.Status == 0 || r.Status/100 == 2
	if tier := r.tally.Slowest(); tier > 1 || (r.Reads && r.Bytes > 0 && succeeded) {
		r.Tier = "tier" + strconv.Itoa(tier)
	}
	r.Millis = float64(time.Since(r.Time).Microseconds()) / 1000
	r.Time = r.Time.UTC()
	r.log.Add(&r.Line)
}
