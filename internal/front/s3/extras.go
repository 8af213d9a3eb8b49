package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

const maxExtras = 1 << 16

// checksumPatience is how long a read waits for checksums, which are optional.
var checksumPatience = time.Second

// A question is what a read asks of an object beyond what the cache keeps: where a part lies, its
// checksums, or whose bucket it is in. The origin answers each once for a version, to a HEAD.
type question struct {
	bucket, key, versionID string
	part, owner            string
	checksums              bool
}

func (c *call) question() question {
	return question{
		c.bucket, c.key, c.query.Get("versionId"), strings.TrimLeft(c.query.Get("partNumber"), "+0"), c.r.Header.Get(expectedOwner),
		c.r.Header["X-Amz-Checksum-Mode"] != nil && c.r.Header["Range"] == nil, // a range has none
	}
}

// adds reports whether q asks for anything that a plain read does not.
func (q question) adds() bool { return q.part != "" || q.owner != "" || q.checksums }

// An extra is the answer to a question.
type extra struct {
	version remote.Object
	entry   uint64 // the ID of the table's, which changes with each write through this node
	header  http.Header
	ranges  string // of the part, as a Range
}

// head asks the origin q. The reply has been closed.
func (c *call) head(ctx context.Context, q question) (*http.Response, error) {
	req := s3x.Request{Method: http.MethodHead, Key: c.s3.Prefix + c.key, Query: url.Values{}, Header: http.Header{}}
	if q.versionID != "" {
		req.Query.Set("versionId", q.versionID)
	}
	if q.part != "" {
		req.Query.Set("partNumber", q.part)
	}
	if q.owner != "" {
		req.Header.Set(expectedOwner, q.owner)
	}
	if q.checksums {
		req.Header.Set("X-Amz-Checksum-Mode", "ENABLED")
	}
	resp, err := c.send(ctx, req)
	if err != nil {
		return nil, err
	}
	return resp, resp.Body.Close()
}

// An inquiry is a call's question, and the request for its answer if one has been sent.
type inquiry struct {
	*call
	q question
	// done is nil until then, and is closed once the other two are set.
	done   chan struct{}
	answer extra
	err    error
}

// askAhead sends the call's question along with the open, if it is sure to be needed.
func (c *call) askAhead() *inquiry {
	in := &inquiry{call: c, q: c.question()}
	mayBeWhole := in.q.part == "1" && in.q.owner == "" && !in.q.checksums
	if c.s3 != nil && in.q.adds() && !mayBeWhole && !c.extras.Contains(in.q) && !c.shard.Source().Down() {
		in.send()
	}
	return in
}

func (in *inquiry) send() {
	in.done = make(chan struct{})
	go func() {
		defer close(in.done)
		resp, err := in.head(in.r.Context(), in.q)
		in.err = err
		if err != nil {
			return
		}
		in.answer = extra{version: httpx.Describe("", resp), header: http.Header{}}
		in.answer.version.Header = remote.Header{}
		for name, values := range resp.Header {
			if strings.HasPrefix(name, "X-Amz-Checksum-") || name == "X-Amz-Mp-Parts-Count" {
				in.answer.header[name] = values
			}
		}
		var first, last int64
		if _, err := fmt.Sscanf(resp.Header.Get("Content-Range"), "bytes %d-%d/", &first, &last); err == nil {
			in.answer.ranges = fmt.Sprintf("bytes=%d-%d", first, last)
		}
	}()
}

// of returns the answer for the version that has been opened.
func (in *inquiry) of(opened web.Opened) (extra, error) {
	obj, q := opened.Object, in.q
	if in.s3 == nil {
		return onlyPart(obj, q.part, http.Header{"X-Amz-Mp-Parts-Count": {"1"}})
	}
	isWhole := q.part == "1" && !strings.Contains(obj.ETag, "-") && !obj.OpaqueETag
	if isWhole {
		q.part = ""
	}
	var answer extra
	var err error
	if q.adds() {
		answer, err = in.await(opened, q.part == "" && q.owner == "")
	}
	if err == nil && isWhole {
		return onlyPart(obj, "1", answer.header)
	} else if err == nil && q.part != "" && answer.ranges == "" {
		err = errAskOrigin
	}
	return answer, err
}

// onlyPart answers for an object that is its own first part. part may be empty.
func onlyPart(obj remote.Object, part string, header http.Header) (extra, error) {
	switch {
	case part == "":
		return extra{}, nil
	case part != "1":
		err := s3x.Errorf(http.StatusRequestedRangeNotSatisfiable, "InvalidPartNumber", "The requested partnumber is not satisfiable")
		return extra{}, withDetails(err, nil, leaf("PartNumberRequested", part), leaf("ActualPartCount", "1"))
	case obj.Size == 0:
		return extra{header: header}, nil
	}
	return extra{header: header, ranges: "bytes=0-" + strconv.FormatInt(obj.Size-1, 10)}, nil
}

// await returns the origin's answer. If that is optional, it returns none rather than fail or wait long.
func (in *inquiry) await(opened web.Opened, optional bool) (extra, error) {
	if known, ok := in.extras.Get(in.q); ok && known.entry == opened.ID && origin.SameUpload(known.version, opened.Object) {
		return known, nil
	} else if optional && in.shard.Source().Down() {
		return extra{}, nil
	} else if in.done == nil {
		in.send()
	}
	var late <-chan time.Time
	if optional {
		late = time.After(checksumPatience)
	}
	select {
	case <-in.done:
	case <-late:
		return extra{}, nil
	}
	fits := in.err == nil && origin.SameUpload(in.answer.version, opened.Object)
	switch {
	case fits:
		in.answer.entry = opened.ID
		in.extras.Add(in.q, in.answer)
		return in.answer, nil
	case optional:
		return extra{}, nil
	}
	return extra{}, errors.Join(errAskOrigin, in.err)
}
