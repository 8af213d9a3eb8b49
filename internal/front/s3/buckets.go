package s3

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/s3x"
)

// region is where every bucket says that it is. A signature for any region will do.
const region = "us-east-1"

var owner = branch("Owner", leaf("ID", "tiercache"), leaf("DisplayName", "tiercache"))

func (c *call) listBuckets() error {
	most, err := c.number("max-buckets", 10_000)
	if err != nil {
		return err
	}
	buckets, last := branch("Buckets"), ""
	reply := document("ListAllMyBucketsResult", owner)
	if c.query.Has("prefix") {
		reply.Children = append(reply.Children, leaf("Prefix", c.query.Get("prefix")))
	}
	for _, name := range slices.Sorted(maps.Keys(c.node.Engine.Origins())) {
		elsewhere := cmp.Or(c.query.Get("bucket-region"), region) != region
		if elsewhere || !c.sees(name) || !strings.HasPrefix(name, c.query.Get("prefix")) || name <= c.query.Get("continuation-token") {
			continue
		} else if len(buckets.Children) == max(most, 1) {
			reply.Children = append(reply.Children, leaf("ContinuationToken", last))
			break
		}
		buckets.Children, last = append(buckets.Children, branch("Bucket", leaf("Name", name), leaf("CreationDate", epoch.Format(listedTime)))), name
	}
	reply.Children = append(reply.Children, buckets)
	c.sendXML(http.StatusOK, reply)
	return nil
}

// checkOwner has the origin judge x-amz-expected-bucket-owner, for a call that is answered here.
func (c *call) checkOwner() error {
	expected := c.r.Header[expectedOwner]
	if expected == nil {
		return nil
	} else if err := c.needS3(); err != nil {
		return err
	}
	resp, err := c.send(c.r.Context(), s3x.Request{Method: http.MethodHead, Header: http.Header{expectedOwner: expected}})
	if isAnswer(err) && failureOf(err).Status == http.StatusForbidden { // a HEAD has no body to give the code
		return denied("the bucket has another owner")
	} else if err != nil {
		return err
	}
	return resp.Body.Close()
}

func (c *call) headBucket() error {
	c.w.Header().Set("X-Amz-Bucket-Region", region)
	return c.checkOwner()
}

func (c *call) bucketLocation() error { return c.answerHere(document("LocationConstraint")) }

func (c *call) bucketVersioning() error {
	if c.s3 != nil {
		return c.relayPlainly()
	}
	return c.answerHere(document("VersioningConfiguration"))
}

// answerHere sends a reply for which the origin has not been asked.
func (c *call) answerHere(reply element) error {
	err := c.checkOwner()
	if err == nil {
		c.sendXML(http.StatusOK, reply)
	}
	return err
}

// createBucket is for clients that make sure of a bucket before they write.
func (*call) createBucket() error {
	return s3x.Errorf(http.StatusConflict, "BucketAlreadyOwnedByYou", "the bucket is an origin, and exists")
}

// number returns a parameter of the query, but no more than most, which is also its default.
func (c *call) number(name string, most int) (int, error) {
	if c.query.Get(name) == "" {
		return most, nil
	}
	n, err := strconv.ParseUint(c.query.Get(name), 10, 31)
	if err != nil {
		return 0, invalid("%s must be a number from 0 to 2147483647", name)
	}
	return min(int(n), most), nil
}
