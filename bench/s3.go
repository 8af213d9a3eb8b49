package main

import (
	"errors"
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// signed returns a GET of url. It leaves Range to be added, as some clients do.
func (t *trial) signed(url string) (*http.Request, error) {
	const payload = "UNSIGNED-PAYLOAD"
	req, err := http.NewRequestWithContext(t.ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("X-Amz-Content-Sha256", payload)
	return req, v4.NewSigner().SignHTTP(t.ctx, aws.Credentials{AccessKeyID: "bench", SecretAccessKey: "bench"}, req, payload, "s3", "us-east-1", time.Now())
}

func (t *trial) s3URL(file int) string {
	return "http://127.0.0.1:" + t.FrontPort + "/b/" + t.names[file]
}

// s3Hot has the two fronts take turns. Each request's signature is checked anew.
func s3Hot(t *trial) ([]float64, error) {
	req, err := t.signed(t.s3URL(0))
	if err != nil {
		return nil, err
	}
	args := []string{"-c16"}
	for name := range req.Header {
		args = append(args, "-H", name+": "+req.Header.Get(name))
	}
	return t.cached(func() (ratios []float64, _ error) {
		for _, length := range []int64{4 * kib, mib} {
			var plain, signed float64
			for range 2 {
				a, plainErr := t.ranges(t.url(0), length, "-c16")
				b, signedErr := t.ranges(t.s3URL(0), length, args...)
				if err := errors.Join(plainErr, signedErr); err != nil {
					return nil, err
				}
				plain, signed = plain+a, signed+b
			}
			ratios = append(ratios, signed/plain)
		}
		return ratios, nil
	})
}

func s3Cold(t *trial) ([]float64, error) {
	var seconds []float64
	for _, url := range []string{"http://" + t.Origin + "/data/b/" + t.names[0], t.s3URL(0)} {
		req, err := t.signed(url)
		if err != nil {
			return nil, err
		}
		took, err := timed(func() error { return t.fetch(req, 0, 0, t.size) })
		if err != nil {
			return nil, err
		}
		seconds = append(seconds, took)
	}
	return []float64{seconds[0] / seconds[1]}, nil
}
