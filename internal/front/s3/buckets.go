package s3

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/s3x"
)

func (c *call) listBuckets() error {
	most, err := c.number("max-buckets", 10_000)
	if err != nil {
		return err
	}
	buckets, last := branch("Buckets"), ""
	reply := document("ListAllMyBucketsResult", branch("Owner", leaf("ID", "tiercache"), leaf("DisplayName", "tiercache")))
	for _, name := range slices.Sorted(maps.Keys(c.node.Engine.Origins())) {
		if !c.sees(name) || !strings.HasPrefix(name, c.query.Get("prefix")) || name <= c.query.Get("continuation-token") {
			continue
		} else if len(buckets.Children) == max(most, 1) {
			reply.Children = append(reply.Children, leaf("ContinuationToken", last))
			break
		}
		buckets.Children, last = append(buckets.Children, branch("Bucket", leaf("Name", name), leaf("CreationDate", epoch.Format(listedTime)))), name
	}
	reply.Children = append(reply.Children, buckets)
	sendXML(c, http.StatusOK, reply)
	return nil
}

func (c *call) headBucket() error {
	c.w.Header().Set("X-Amz-Bucket-Region", "us-east-1")
	return nil
}

// bucketLocation gives us-east-1. A signature for any region will do.
func (c *call) bucketLocation() error {
	sendXML(c, http.StatusOK, document("LocationConstraint"))
	return nil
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
