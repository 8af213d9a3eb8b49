// Package s3store is a [remote.Store] on Amazon S3 or a compatible store.
package s3store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsmiddleware "github.com/aws/aws-sdk-go-v2/aws/middleware"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// Options configures a [Store]. What is left out comes from the AWS
// environment variables and shared files.
type Options struct {
	Bucket string
	// Prefix is the directory in the bucket that holds the store's keys.
	Prefix   string
	Endpoint string
	// Region defaults to us-east-1 if the environment names none.
	Region string
	// PathStyle puts the bucket in the path, not the host name. It is implied
	// by an Endpoint that is an IP address or a name without dots.
	PathStyle bool
	// Anonymous sends requests unsigned, for a public bucket.
	Anonymous bool
	// AccessKey and SecretKey replace the AWS credential chain.
	AccessKey, SecretKey string
	// Profile names one in the shared files. RoleARN is a role to assume with the credentials.
	Profile, RoleARN string
	// UploadChecksums adds the SDK's CRC to uploads. Over TLS it travels in a
	// trailer, which several compatible stores reject.
	UploadChecksums bool
	// RequesterPays agrees to be charged for the requests, as some buckets demand.
	RequesterPays bool
	// TLS holds the trusted roots and a client certificate.
	TLS *tls.Config
	// Transport, if set, carries the requests, and TLS is not used.
	Transport *http.Transport
}

const maxSuperseded = 1024

// Store reads and writes the objects below one prefix of a bucket.
type Store struct {
	client        *s3.Client
	transport     *http.Transport
	sender        *sender
	account       string // see [s3x.Bucket]
	bucket        *string
	checksum      types.ChecksumAlgorithm // of uploaded parts; may be empty
	prefix        string                  // empty, or ends in a slash
	requesterPays bool
	// proven is set once the bucket and the credentials have been seen to work.
	proven atomic.Bool
	// rejectsCondition is set once the store has refused a create for its condition.
	rejectsCondition atomic.Bool
	// superseded has the versions that were last found to be readable only by their ids.
	superseded *lru.Cache[[2]string, struct{}]
}

// New returns the store that opts describes. It makes no request.
func New(ctx context.Context, opts Options) (*Store, error) {
	load := []func(*config.LoadOptions) error{config.WithRegion(opts.Region), config.WithLogger(logging.Nop{}), config.WithSharedConfigProfile(opts.Profile)}
	if opts.Anonymous {
		load = append(load, config.WithCredentialsProvider(aws.AnonymousCredentials{}))
	} else if opts.AccessKey != "" {
		load = append(load, config.WithCredentialsProvider(credentials.NewStaticCredentialsProvider(opts.AccessKey, opts.SecretKey, "")))
	}
	cfg, err := config.LoadDefaultConfig(ctx, load...)
	if err != nil {
		return nil, fmt.Errorf("s3store: %w", err)
	}
	if c, ok := cfg.HTTPClient.(*awshttp.BuildableClient); ok && opts.TLS == nil {
		opts.TLS = c.GetTransport().TLSClientConfig // has the roots of AWS_CA_BUNDLE
	}
	s := &Store{transport: cmp.Or(opts.Transport, httpx.NewTransport(opts.TLS)), bucket: &opts.Bucket, requesterPays: opts.RequesterPays}
	s.sender = &sender{Client: &http.Client{Transport: s.transport, CheckRedirect: redirect}, opaqueETags: strings.HasSuffix(opts.Bucket, "--x-s3")}
	s.superseded, _ = lru.New[[2]string, struct{}](maxSuperseded)
	if opts.UploadChecksums {
		s.checksum = types.ChecksumAlgorithmCrc32
	}
	if prefix := strings.Trim(opts.Prefix, "/"); prefix != "" {
		s.prefix = prefix + "/"
	}
	s.client = s3.NewFromConfig(cfg, func(o *s3.Options) {
		o.Region = cmp.Or(o.Region, "us-east-1")
		if opts.Endpoint != "" {
			o.BaseEndpoint = &opts.Endpoint
		}
		o.UsePathStyle = opts.PathStyle || needsPathStyle(aws.ToString(o.BaseEndpoint))
		o.HTTPClient = s.sender
		o.APIOptions = append(o.APIOptions, leaveEncodingUnsigned)
		if opts.RequesterPays {
			payForRequests(o)
		}
		// The SDK's retry budget refills only on success, so a long outage
		// would turn retrying off. The caller owns the policy.
		o.Retryer = aws.NopRetryer{}
		o.RetryMaxAttempts = 0
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		if opts.UploadChecksums {
			o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenSupported
		}
		if o.Credentials != nil && !opts.Anonymous {
			o.Credentials = newCredentials(cfg, opts, s.transport)
			s.sender.credentials = o.Credentials
		}
	})
	s.sender.google.Store(isGoogle(s.Endpoint()))
	s.account = fmt.Sprintf("%q %q %q %q %v", s.Endpoint(), opts.AccessKey, opts.Profile, opts.RoleARN, opts.Anonymous)
	return s, nil
}

// Endpoint returns the one from the options or the environment; "" stands for AWS.
func (s *Store) Endpoint() string { return aws.ToString(s.client.Options().BaseEndpoint) }

func needsPathStyle(endpoint string) bool {
	u, err := url.Parse(endpoint)
	return err == nil && u.Host != "" && (net.ParseIP(u.Hostname()) != nil || !strings.Contains(u.Hostname(), "."))
}

// Close drops the idle connections.
func (s *Store) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}

func (s *Store) fullKey(key string) (*string, error) {
	if len(s.prefix)+len(key) > 1024 {
		return nil, fmt.Errorf("%w: an S3 key has at most 1,024 bytes", fs.ErrInvalid)
	}
	return aws.String(s.prefix + key), remote.CheckKey(key)
}

func rawResponse(m middleware.Metadata) *http.Response {
	return awsmiddleware.GetRawResponse(m).(*smithyhttp.Response).Response
}

// Get implements [remote.Store].
func (s *Store) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	full, err := s.fullKey(obj.Key)
	if err != nil {
		return nil, err
	}
	in := &s3.GetObjectInput{Bucket: s.bucket, Key: full}
	if r := httpx.Range(obj, off, n); r != "" {
		in.Range = &r
	}
	if httpx.StrongETag(obj.ETag) {
		in.IfMatch = &obj.ETag
	}
	ctx = accepting(ctx, httpx.AcceptEncoding(obj))
	// Asking by version needs a permission of its own, so it comes second.
	version := [2]string{obj.Key, obj.VersionID}
	if !s.superseded.Contains(version) {
		body, err := s.get(ctx, in, obj, off, n)
		if !errors.Is(err, remote.ErrChanged) || obj.VersionID == "" {
			return body, err
		}
	}
	in.VersionId = &obj.VersionID
	body, err := s.get(ctx, in, obj, off, n)
	if err == nil {
		s.superseded.Add(version, struct{}{})
	} else if errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, remote.ErrChanged) {
		s.superseded.Remove(version)
		err = remote.ErrChanged
	}
	return body, err
}

func (s *Store) get(ctx context.Context, in *s3.GetObjectInput, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	out, err := s.client.GetObject(ctx, in)
	if err == nil {
		return httpx.Body(rawResponse(out.ResultMetadata), out.Body, obj, off, n)
	}
	if err = translate(err); errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: it was deleted", remote.ErrChanged)
	}
	return nil, err
}

// Put implements [remote.Store]. S3 takes at most 5 GiB this way.
func (s *Store) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	full, err := s.fullKey(key)
	if err != nil {
		return remote.Object{}, err
	}
	var out *s3.PutObjectOutput
	err = s.create(ctx, func(ifNoneMatch *string) (err error) {
		out, err = s.client.PutObject(ctx, &s3.PutObjectInput{
			Bucket: s.bucket, Key: full, IfNoneMatch: ifNoneMatch,
			Body: io.NewSectionReader(body, 0, body.Size()), ContentLength: aws.Int64(body.Size()),
		})
		return err
	})
	if err != nil {
		return remote.Object{}, err
	}
	if remote.CreationOf(ctx) == remote.Strict && httpx.StrongETag(aws.ToString(out.ETag)) {
		said := httpx.Describe(key, rawResponse(out.ResultMetadata))
		return remote.Object{Key: key, Size: body.Size(), ETag: said.ETag, OpaqueETag: said.OpaqueETag, VersionID: said.VersionID}, nil
	}
	return s.created(ctx, key, out.ETag)
}

// MakeDir implements [remote.DirMaker], with the empty object that S3's tools take for a folder.
func (s *Store) MakeDir(ctx context.Context, dir string) error {
	full, err := s.fullKey(dir)
	if err != nil {
		return err
	}
	_, err = s.client.PutObject(ctx, &s3.PutObjectInput{Bucket: s.bucket, Key: aws.String(*full + "/"), Body: strings.NewReader(""), ContentLength: new(int64)})
	return translate(err)
}

// created describes the object that a request has just made. The reply gave only its ETag.
func (s *Store) created(ctx context.Context, key string, etag *string) (remote.Object, error) {
	obj, err := s.Stat(ctx, key)
	if err == nil && etag != nil && strings.Trim(*etag, `"`) != strings.Trim(obj.ETag, `"`) {
		err = httpx.ErrOtherETag
	}
	return obj, err
}

// Replace implements [remote.Replacer].
func (s *Store) Replace(ctx context.Context, old remote.Object, body *io.SectionReader) (remote.Object, error) {
	in := &s3.PutObjectInput{
		Bucket: s.bucket, Key: aws.String(s.prefix + old.Key), IfMatch: &old.ETag,
		Body: io.NewSectionReader(body, 0, body.Size()), ContentLength: aws.Int64(body.Size()),
	}
	if old.ContentType != "" {
		in.ContentType = &old.ContentType
	}
	if old.ContentEncoding != "" {
		in.ContentEncoding = &old.ContentEncoding
	}
	var keep []func(*middleware.Stack) error
	for name, value := range old.Header.All() {
		if httpx.Settable(name) {
			keep = append(keep, smithyhttp.SetHeaderValue(name, value))
		}
	}
	out, err := s.client.PutObject(ctx, in, s3.WithAPIOptions(keep...))
	if bare := strings.Trim(old.ETag, `"`); statusOf(err) == http.StatusPreconditionFailed && bare != old.ETag {
		// Some versions of Ceph take the quotes for part of the tag.
		in.IfMatch, in.Body = &bare, io.NewSectionReader(body, 0, body.Size())
		out, err = s.client.PutObject(ctx, in, s3.WithAPIOptions(keep...))
	}
	if err != nil {
		return remote.Object{}, translate(err)
	}
	return s.created(ctx, old.Key, out.ETag)
}

// URL implements [remote.Signer].
func (s *Store) URL(ctx context.Context, key string, ttl time.Duration) (string, error) {
	full, err := s.fullKey(key)
	if err != nil {
		return "", err
	}
	req, err := s3.NewPresignClient(s.client).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: s.bucket, Key: full}, s3.WithPresignExpires(ttl))
	if err != nil {
		return "", translate(err)
	}
	return req.URL, nil
}
