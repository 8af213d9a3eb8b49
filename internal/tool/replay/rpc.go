package replay

import (
	"context"
	"crypto/subtle"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/tiercache/tiercache/internal/input"
	pb "github.com/tiercache/tiercache/internal/tool/replay/replaypb"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

const tokenKey = "authorization"

func transport(tlsConfig *tls.Config) credentials.TransportCredentials {
	if tlsConfig == nil {
		return insecure.NewCredentials()
	}
	return credentials.NewTLS(tlsConfig)
}

// Listen serves c at addr, which must be loopback unless there is a token or
// TLS. It returns the address that it got.
func (c *Coordinator) Listen(addr, token string, tlsConfig *tls.Config) (bound string, stop func(), err error) {
	if !input.IsLoopback(addr) && token == "" && tlsConfig == nil {
		return "", nil, fmt.Errorf("%w: %s is not loopback, so it needs a token or TLS", fs.ErrInvalid, addr)
	}
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return "", nil, err
	}
	check := func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		got := strings.Join(metadata.ValueFromIncomingContext(ctx, tokenKey), "")
		if token != "" && subtle.ConstantTimeCompare([]byte(got), []byte("Bearer "+token)) != 1 {
			return nil, status.Error(codes.Unauthenticated, "the token is wrong or missing")
		}
		return next(ctx, req)
	}
	server := grpc.NewServer(grpc.Creds(transport(tlsConfig)), grpc.UnaryInterceptor(check), grpc.MaxRecvMsgSize(256<<20))
	pb.RegisterCoordinatorServer(server, c)
	go func() { _ = server.Serve(ln) }()
	return ln.Addr().String(), func() {
		defer time.AfterFunc(time.Second, server.Stop).Stop()
		server.GracefulStop()
	}, nil
}

// WorkFor is [Work] for the coordinator at addr.
func WorkFor(ctx context.Context, addr, token string, tlsConfig *tls.Config, target Target, capacity int) error {
	conn, err := grpc.NewClient("passthrough:///"+addr, grpc.WithTransportCredentials(transport(tlsConfig)), grpc.WithNoProxy())
	if err != nil {
		return err
	}
	defer conn.Close()
	if token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, tokenKey, "Bearer "+token)
	}
	return Work(ctx, pb.NewCoordinatorClient(conn), target, capacity)
}

// Run plays the whole run with one worker in this process.
func (c *Coordinator) Run(ctx context.Context, target Target, capacity int, progress func(string)) *Report {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = Work(ctx, direct{c}, target, capacity) // it fails only when ctx ends
	}()
	report := c.Wait(ctx, progress)
	cancel()
	<-done
	return report
}

// direct calls a Coordinator with no network between.
type direct struct{ c *Coordinator }

func (d direct) Join(ctx context.Context, req *pb.JoinRequest, _ ...grpc.CallOption) (*pb.Plan, error) {
	return d.c.Join(ctx, req)
}

func (d direct) Poll(ctx context.Context, req *pb.PollRequest, _ ...grpc.CallOption) (*pb.Offers, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return d.c.Poll(ctx, req)
}

func (d direct) Claim(ctx context.Context, req *pb.ClaimRequest, _ ...grpc.CallOption) (*pb.Grants, error) {
	return d.c.Claim(ctx, req)
}

// SourceStats asks the source at baseURL for its counts.
func SourceStats(baseURL string) (s source.Stats, err error) {
	resp, err := (&http.Client{Timeout: 10 * time.Second}).Get(strings.TrimSuffix(baseURL, "/") + source.StatsPath)
	if err != nil {
		return s, err
	}
	defer resp.Body.Close()
	if err := json.NewDecoder(resp.Body).Decode(&s); err != nil {
		return s, fmt.Errorf("%s is not a replay source: %w", baseURL, err)
	}
	return s, nil
}
