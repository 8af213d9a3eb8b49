package s3

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

// fileOf returns the key of the file that a store on a file system may take key for.
func fileOf(key string) string { return path.Clean("/" + key)[1:] }

// guard returns nil if key may be changed. No commit can then name it until the call ends.
func (c *call) guard(key string) error {
	file := fileOf(key)
	if err := checkKey(key); err != nil {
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

// changed has the next read or listing of keys ask the origin. outcome is that of the request that changed them.
func (c *call) changed(outcome error, keys ...string) {
	refused, _ := errors.AsType[refusal](outcome)
	settled := outcome == nil || refused.certain || errors.Is(outcome, remote.ErrUnreachable)
	for i, key := range keys {
		keys[i] = fileOf(key)
	}
	c.shard.Changed(keys, settled)
}

// change is for a call that makes, replaces or removes an object.
func (c *call) change() error { return c.write(func(outcome error) { c.changed(outcome, c.key) }) }

// prepare is for a write that leaves the object's bytes as they are.
func (c *call) prepare() error { return c.write(func(error) {}) }

func (c *call) write(ended func(error)) error {
	req, err := c.request()
	if err != nil {
		return err
	} else if err := errors.Join(c.guard(c.key), c.relaySource(req.Header)); err != nil {
		return err
	}
	// The checksums of a POST are the whole object's.
	body, err := sigv4.NewBody(c.r, c.signature, c.r.Method == http.MethodPut)
	switch {
	case err != nil:
		return err
	case (c.r.Method == http.MethodPost || c.query.Has("tagging")) && body.Length > maxRequestXML:
		return errTooMuchXML
	case (c.r.Method == http.MethodDelete || req.Header["X-Amz-Copy-Source"] != nil) && body.Length > 0:
		return invalid("a delete or a copy has no body")
	}
	up := c.newUpload(body, &req)
	resp, err := c.send(c.r.Context(), req)
	if fault := up.end(); fault != nil && err != nil {
		return fault // the origin has not had all of it
	} else if err != nil {
		ended(err)
		return err
	}
	return c.answer(resp, ended)
}

// relaySource checks the source of a copy, and names it as the origin does.
func (c *call) relaySource(h http.Header) error {
	source := c.r.Header.Get("X-Amz-Copy-Source")
	if source == "" {
		return nil
	}
	source, version, versioned := strings.Cut(source, "?versionId=")
	source, err := url.QueryUnescape(source) // as in S3, a plus is a space
	bucket, key, _ := strings.Cut(strings.TrimPrefix(source, "/"), "/")
	if err != nil || bucket == "" || fileOf(key) == "" || strings.ContainsAny(version, "&?") {
		return invalid("x-amz-copy-source must be BUCKET/KEY, escaped")
	} else if err := errors.Join(c.authorize(bucket, front.Read), checkKey(key), c.checkScope(bucket, key)); err != nil {
		return err
	} else if bucket != c.bucket {
		return unsupported("a copy must stay within its bucket")
	}
	source = s3x.EscapePath(c.s3.Name + "/" + c.s3.Prefix + key)
	if versioned {
		source += "?versionId=" + version
	}
	h.Set("X-Amz-Copy-Source", source)
	return nil
}

var errMalformedXML = s3x.Errorf(http.StatusBadRequest, "MalformedXML", "a Delete names from 1 to %d objects, in well-formed XML", maxKeys)

func (c *call) deleteObjects() error {
	req, err := c.request()
	if err != nil {
		return err
	}
	body, err := sigv4.NewBody(c.r, c.signature, true)
	if err != nil {
		return err
	}
	data, err := readAll(body, maxRequestXML)
	if err != nil {
		return err
	}
	asked, keys, refused, err := c.screenDelete(data)
	if err != nil {
		return err
	}
	reply := document("DeleteResult")
	if keys != nil {
		data = marshal(asked)
		sum := md5.Sum(data)
		req.Key, req.Body, req.Length = "", bytes.NewReader(data), int64(len(data))
		req.Header = http.Header{"Content-Md5": {base64.StdEncoding.EncodeToString(sum[:])}, "Content-Type": {"application/xml"}}
		reply, err = c.exchange(c.r.Context(), req)
		c.changed(err, keys...)
		if err == nil {
			err = c.localize(&reply)
		}
		if err != nil {
			return err
		}
	}
	reply.Children = append(reply.Children, refused...)
	sendXML(c, http.StatusOK, reply)
	return nil
}

// screenDelete returns the Delete to send, which is built anew so that the origin can
// read no other keys in it than we have, and an Error for each object that is left out.
func (c *call) screenDelete(data []byte) (relayed element, keys []string, refused []element, err error) {
	const tagsPerObject = 16
	if bytes.Count(data, []byte("<")) > tagsPerObject*maxKeys { // each takes far more memory than text
		return relayed, nil, nil, errMalformedXML
	}
	asked, err := parseElement(data)
	if err != nil || asked.XMLName.Local != "Delete" {
		return relayed, nil, nil, errMalformedXML
	}
	relayed = document("Delete", leaf("Quiet", strconv.FormatBool(strings.EqualFold(asked.field("Quiet"), "true"))))
	objects := slices.DeleteFunc(asked.Children, func(e element) bool { return e.XMLName.Local != "Object" })
	if len(objects) == 0 || len(objects) > maxKeys {
		return relayed, nil, nil, errMalformedXML
	}
	for _, object := range objects {
		key := object.field("Key")
		if err := c.guard(key); err != nil {
			e := asError(err)
			refused = append(refused, branch("Error", leaf("Key", key), leaf("Code", e.Code), leaf("Message", e.Message)))
			continue
		}
		kept := branch("Object", leaf("Key", c.s3.Prefix+key))
		for _, name := range []string{"VersionId", "ETag", "LastModifiedTime", "Size"} {
			if text := object.field(name); text != "" {
				kept.Children = append(kept.Children, leaf(name, text))
			}
		}
		relayed.Children, keys = append(relayed.Children, kept), append(keys, key)
	}
	return relayed, keys, refused, nil
}
