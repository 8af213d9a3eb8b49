package s3

import (
	"cmp"
	"errors"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

// fileOf returns the key of the file that a store on a file system may take key for.
func fileOf(key string) string { return path.Clean("/" + key)[1:] }

// guard returns nil if key may be changed. No commit can then name it until the call ends.
func (c *call) guard(key string) error {
	file := fileOf(key)
	if err := c.checkObject(key); err != nil {
		return err
	} else if file == "" {
		return invalid("the key is empty")
	} else if commit.Reserved(file) {
		return denied("the key belongs to a shard's commits")
	}
	release, err := c.shard.Source().Guard(file)
	if err != nil {
		return denied("a commit names this file")
	}
	c.guards = append(c.guards, release)
	return nil
}

// changed has the next read or listing of keys ask the origin. err is that of the request that changed them.
func (c *call) changed(err error, keys ...string) {
	refused, _ := errors.AsType[refusal](err)
	settled := err == nil || refused.certain || errors.Is(err, remote.ErrUnreachable) || errors.Is(err, s3x.ErrNotSent)
	for i, key := range keys {
		keys[i] = fileOf(key)
	}
	c.shard.Changed(keys, settled)
}

// write relays a call that changes something, and calls ended before the client can know the outcome.
// tee, unless it is nil, is told the length of the body, and returns where a copy of that is to go.
func (c *call) write(tee func(length int64) func([]byte), ended func(outcome)) error {
	req, err := c.request()
	if err != nil {
		return err
	} else if err := c.guard(c.key); err != nil {
		return err
	}
	// The checksums of a POST are the whole object's.
	body, err := sigv4.NewBody(c.r, c.signature, c.r.Method == http.MethodPut)
	isCopy := c.r.Header[copySource] != nil
	switch {
	case err != nil:
		return err
	case (c.r.Method == http.MethodPost || c.query.Has("tagging")) && body.Length > maxRequestXML:
		return errTooMuchXML
	case (c.r.Method == http.MethodDelete || isCopy) && body.Length > 0:
		return invalid("a delete or a copy has no body")
	case isCopy && (c.r.Method != http.MethodPut || c.query.Has("tagging")):
		return invalid("only an object or a part can be copied")
	case isCopy:
		return c.copy(req, ended)
	}
	c.body = c.newRelayedBody(body, &req, tee)
	resp, err := c.send(c.r.Context(), req)
	if fault := c.body.fault.Load(); fault != nil && err != nil {
		return fault // the origin has not had all of it
	} else if err != nil {
		ended(outcome{err: err})
		return err
	}
	return c.answer(resp, ended)
}

// capture returns where a copy of the call's body is kept, or nil.
func (c *call) capture() *upload.Capture {
	if c.target.Shard == nil || c.r.Header[copySource] != nil || c.r.Header["X-Amz-Server-Side-Encryption-Customer-Algorithm"] != nil {
		return nil
	}
	return c.shard.Capture(c.target.Name, c.query.Get("uploadId"))
}

// writeBytes is write for a body that goes into capture as the part of that number.
func (c *call) writeBytes(capture *upload.Capture, number int, ended func(outcome, remote.Part)) error {
	var piece *upload.Piece
	defer func() { piece.End(remote.Part{}) }()
	return c.write(func(length int64) func([]byte) {
		piece = capture.Begin(length)
		return piece.Write
	}, func(o outcome) {
		receipt := remote.Part{Number: number, ETag: o.header.Get("ETag")}
		piece.End(receipt)
		ended(o, receipt)
	})
}

// keep has capture, which may be nil, taken into tier2 as the object that the call has made.
func (c *call) keep(capture *upload.Capture, written upload.Written) {
	if capture == nil {
		return
	}
	held, err := c.node.Locate(c.bucket + "/" + c.key) // so that its shard outlasts the call
	if err != nil {
		capture.Discard()
		return
	}
	capture.Keep(written, held.Shard.Counters(), held.Done)
}

func (c *call) putObject() error {
	capture := c.capture()
	defer func() { capture.Discard() }()
	return c.writeBytes(capture, 1, func(o outcome, receipt remote.Part) {
		c.changed(o.err, c.key)
		if o.err == nil {
			c.keep(capture, upload.Written{Parts: []remote.Part{receipt}, ETag: receipt.ETag, VersionID: o.header.Get("X-Amz-Version-Id")})
			capture = nil
		}
	})
}

func (c *call) createUpload() error { return c.write(nil, func(outcome) {}) }

func (c *call) uploadPart() error {
	number, _ := strconv.Atoi(c.query.Get("partNumber"))
	return c.writeBytes(c.capture(), number, func(o outcome, _ remote.Part) {
		if o.err != nil && failureOf(o.err).Code == "NoSuchUpload" {
			c.takeCapture().Discard()
		}
	})
}

// takeCapture returns that of the multipart upload that the call ends, or nil.
func (c *call) takeCapture() *upload.Capture {
	if c.target.Shard == nil {
		return nil
	}
	return c.shard.TakeCapture(c.target.Name, c.query.Get("uploadId"))
}

func (c *call) completeUpload() error {
	var asked []byte
	return c.write(func(int64) func([]byte) {
		return func(data []byte) { asked = append(asked, data...) }
	}, func(o outcome) {
		c.changed(o.err, c.key)
		if o.err != nil { // the client may try again
			return
		}
		c.body.stop()
		written := upload.Written{ETag: o.reply.field("ETag"), VersionID: o.header.Get("X-Amz-Version-Id")}
		list, _ := parseElement(asked) // the origin has understood it
		for _, part := range list.Children {
			number, _ := strconv.Atoi(strings.TrimSpace(part.field("PartNumber")))
			written.Parts = append(written.Parts, remote.Part{Number: number, ETag: part.field("ETag")})
		}
		slices.SortFunc(written.Parts, func(a, b remote.Part) int { return cmp.Compare(a.Number, b.Number) })
		c.keep(c.takeCapture(), written)
	})
}

func (c *call) abortUpload() error {
	c.takeCapture().Discard()
	return c.relayPlainly()
}

// retag leaves the object's bytes as they are, but a read counts its tags.
func (c *call) retag() error {
	return c.write(nil, func(outcome) { c.shard.Source().Outdate(fileOf(c.key)) })
}
