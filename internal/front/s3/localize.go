package s3

import (
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// keyIn returns the key that text stands for in an origin's reply.
func keyIn(reply *element, text string) string {
	if key, err := url.QueryUnescape(text); err == nil && reply.field("EncodingType") == "url" {
		return key
	}
	return text
}

// localizeNames puts our names in place of the origin's, in a reply of the origin's.
func (c *call) localizeNames(reply *element) (err error) {
	reply.edit(func(parent string, e *element) {
		switch name := e.XMLName.Local; name {
		case "Name", "Bucket", "BucketName":
			e.Text = c.bucket
		case "Location":
			scheme := map[bool]string{false: "http", true: "https"}[c.r.TLS != nil]
			e.Text = (&url.URL{Scheme: scheme, Host: c.r.Host, Path: c.r.URL.Path}).String()
		case "Delimiter":
			e.Text = c.spell(c.query.Get("delimiter"))
		case "Key", "Prefix", "Marker", "NextMarker", "StartAfter", "KeyMarker", "NextKeyMarker":
			if parent == "Tag" || e.Text == "" {
				return
			}
			key, ours := strings.CutPrefix(keyIn(reply, e.Text), c.s3.Prefix)
			e.Text = c.spell(key)
			if !ours && (name == "Key" || name == "Prefix") {
				err = errors.New("the origin's reply has a key outside its prefix")
			}
		}
	})
	return err
}

// localize makes a success of the origin's the one that the client has asked for.
func (c *call) localize(reply *element) error {
	err := c.localizeNames(reply)
	reply.remove("EncodingType")
	if c.query.Get("encoding-type") != "" {
		reply.Children = append(reply.Children, leaf("EncodingType", "url"))
	}
	if i := slices.IndexFunc(reply.Children, func(e element) bool { return e.XMLName.Local == "KeyCount" }); i >= 0 {
		reply.Children[i].Text = strconv.Itoa(entriesIn(reply))
	}
	return err
}

// isEntry reports whether e is an object, a version, an upload or a common prefix of a listing.
func isEntry(e element) bool {
	return slices.Contains([]string{"Contents", "CommonPrefixes", "Version", "DeleteMarker", "Upload"}, e.XMLName.Local)
}

func entriesIn(listing *element) (n int) {
	for _, e := range listing.Children {
		if isEntry(e) {
			n++
		}
	}
	return n
}
