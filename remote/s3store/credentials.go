package s3store

import (
	"cmp"
	"context"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/tiercache/tiercache/remote"
)

// A source of credentials that fails is asked again at these intervals, for this long.
const credentialPause, credentialPatience = 250 * time.Millisecond, time.Second

// patientCredentials rides out a brief failure of its source. It sets its errors apart from
// those of the origin, so that a credential service's 404 is never taken for a missing object.
type patientCredentials struct {
	source aws.CredentialsProvider
	worked atomic.Bool
}

func newCredentials(cfg aws.Config, opts Options, transport http.RoundTripper) *patientCredentials {
	if opts.RoleARN == "" {
		return &patientCredentials{source: cfg.Credentials}
	}
	client := sts.NewFromConfig(cfg, func(o *sts.Options) {
		o.Region, o.HTTPClient = cmp.Or(o.Region, "us-east-1"), &http.Client{Transport: transport, Timeout: 10 * time.Second}
		// A compatible store has its own token service, and AWS must not be sent its keys.
		if opts.Endpoint != "" && !hostWithin(opts.Endpoint, "amazonaws.com", "amazonaws.com.cn", "api.aws") && os.Getenv("AWS_ENDPOINT_URL_STS") == "" {
			o.BaseEndpoint = &opts.Endpoint
		}
	})
	role := stscreds.NewAssumeRoleProvider(client, opts.RoleARN, func(o *stscreds.AssumeRoleOptions) { o.RoleSessionName = "tiercache" })
	return &patientCredentials{source: aws.NewCredentialsCache(role, func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = time.Minute })}
}

func (c *patientCredentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	for began := time.Now(); ; {
		creds, err := c.source.Retrieve(ctx)
		switch {
		case err == nil:
			c.worked.Store(true)
			return creds, nil
		case ctx.Err() != nil:
			return creds, err
		case time.Since(began) >= credentialPatience:
			return creds, &credentialError{err.Error(), c.worked.Load()}
		}
		select {
		case <-time.After(credentialPause):
		case <-ctx.Done():
		}
	}
}

type credentialError struct {
	cause string
	// renewal is set if the source has worked before, and so is likely to again.
	renewal bool
}

func (e *credentialError) Error() string {
	if e.renewal {
		return "cannot renew the AWS credentials: " + e.cause
	}
	return "no AWS credentials (for a public bucket, set anonymous: true): " + e.cause
}

func (e *credentialError) Unwrap() error {
	if e.renewal {
		return nil
	}
	return remote.ErrRejected
}
