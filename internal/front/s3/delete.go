package s3

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/s3x"
)

func (c *call) deleteObject() error {
	return c.write(nil, func(o outcome) { c.changed(o.err, c.key) })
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
	c.record.Keys = keys
	reply := document("DeleteResult")
	if keys != nil {
		data = asked.appendTo(nil)
		sum := md5.Sum(data)
		req.Body, req.Length = bytes.NewReader(data), int64(len(data))
		maps.DeleteFunc(req.Header, func(name string, _ []string) bool { return strings.Contains(name, "Checksum-") }) // of the client's XML
		req.Header.Set("Content-Md5", base64.StdEncoding.EncodeToString(sum[:]))
		req.Header.Set("Content-Type", "application/xml")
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
	c.sendXML(http.StatusOK, reply)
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
			e := failureOf(err)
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
