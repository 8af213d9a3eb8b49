package s3store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/tiercache/tiercache/remote"
)

// List implements [remote.Store]. It leaves out folder markers.
func (s *Store) List(ctx context.Context, dir, token string) (remote.Page, error) {
	prefix := s.prefix
	if dir != "" {
		if err := remote.CheckKey(dir); err != nil {
			return remote.Page{}, err
		}
		prefix += dir + "/"
	}
	// XML cannot carry every key, so ask for them encoded.
	in := &s3.ListObjectsV2Input{Bucket: s.bucket, Prefix: &prefix, Delimiter: aws.String("/"), EncodingType: types.EncodingTypeUrl}
	if token != "" {
		in.ContinuationToken = &token
	}
	out, err := s.client.ListObjectsV2(ctx, in)
	if err != nil {
		return remote.Page{}, translate(err)
	}
	page, err := s.pageOf(out, prefix)
	if err != nil {
		return remote.Page{}, fmt.Errorf("%w: %w", remote.ErrRejected, err)
	}
	if dir != "" && token == "" && page.Next == "" && len(out.Contents)+len(out.CommonPrefixes) == 0 {
		return page, fs.ErrNotExist
	}
	return page, nil
}

func (s *Store) pageOf(out *s3.ListObjectsV2Output, prefix string) (page remote.Page, err error) {
	page.Next = aws.ToString(out.NextContinuationToken)
	if out.IsTruncated != nil && !*out.IsTruncated {
		page.Next = ""
	}
	switch {
	case aws.ToBool(out.IsTruncated) && page.Next == "":
		return page, errors.New("the store cut a listing short, and gave no token to go on with")
	case out.IsTruncated == nil && out.Name == nil && out.KeyCount == nil && len(out.Contents)+len(out.CommonPrefixes) == 0:
		return page, errors.New("the store's reply is no listing; check endpoint and path_style")
	}
	// place returns the key, in the store's terms, of what is listed. That of a directory ends in a slash.
	place := func(listed *string) (key string, err error) {
		key = aws.ToString(listed)
		if out.EncodingType == types.EncodingTypeUrl {
			key, err = url.QueryUnescape(key)
		}
		name, within := strings.CutPrefix(key, prefix)
		if err != nil || !within || strings.Contains(strings.TrimSuffix(name, "/"), "/") {
			return "", fmt.Errorf("the listing of %q has %.200q, which is not directly in it", prefix, aws.ToString(listed))
		}
		return key[len(s.prefix):], nil
	}
	for _, o := range out.Contents {
		if key, err := place(o.Key); err != nil {
			return page, err
		} else if remote.CheckKey(key) == nil {
			page.Objects = append(page.Objects, remote.Object{
				Key: key, Size: aws.ToInt64(o.Size), ETag: aws.ToString(o.ETag),
				ModTime: aws.ToTime(o.LastModified).Truncate(time.Second), // as HEAD gives it
			})
		} else if s.prefix+key != prefix || aws.ToInt64(o.Size) > 0 {
			page.Omitted = append(page.Omitted, key)
		}
	}
	for _, p := range out.CommonPrefixes {
		key, err := place(p.Prefix)
		if err != nil {
			return page, err
		}
		if dir := strings.TrimSuffix(key, "/"); s.prefix+key != prefix && remote.CheckKey(dir) == nil {
			page.Dirs = append(page.Dirs, dir)
		} else if s.prefix+key != prefix {
			page.Omitted = append(page.Omitted, key)
		}
	}
	return page, nil
}
