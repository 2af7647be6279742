package dirstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// callTimeout is for a small request. One that moves the nodes or many origins gets transferTimeout,
	// since a whole fleet may ask at once.
	callTimeout     = 3 * time.Second
	transferTimeout = 30 * time.Second
	// keepaliveTime is the silence after which a connection is pinged, and it is closed if callTimeout then
	// passes without an answer. gRPC allows no less, and etcd by default no less than 5 s.
	keepaliveTime = 10 * time.Second
	// unavailablePause comes before a request is sent again, usually to another member.
	unavailablePause = 50 * time.Millisecond
)

var errTooLarge = errors.New("the request is over etcd's limit")

// Access is how to log in to etcd. The paths are of PEM files; giving any turns TLS on.
type Access struct {
	CA   string `yaml:"ca"`
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
	User string `yaml:"user"`
	// PasswordFile holds the user's password. The default is the variable ICDN_ETCD_PASSWORD.
	PasswordFile string `yaml:"password_file"`
}

func (a Access) password() (string, error) {
	password := os.Getenv("ICDN_ETCD_PASSWORD")
	if a.PasswordFile != "" {
		text, err := os.ReadFile(a.PasswordFile)
		if err != nil {
			return "", err
		}
		password = strings.TrimRight(string(text), "\r\n")
	}
	if a.User != "" && password == "" {
		return "", errors.New("the etcd user needs a password file, or ICDN_ETCD_PASSWORD")
	}
	return password, nil
}

func (a Access) clientConfig(endpoints []string, secure bool) (clientv3.Config, error) {
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 100*time.Millisecond, 2*time.Second
	config := clientv3.Config{
		Endpoints: endpoints, Logger: zap.NewNop(),
		// PermitWithoutStream stays off, since etcd disconnects a client that pings with no call under way.
		DialKeepAliveTime: keepaliveTime, DialKeepAliveTimeout: callTimeout,
		// The server's limit decides, so that raising it is enough. The client's own would be 2 MiB.
		MaxCallSendMsgSize: math.MaxInt32,
		DialOptions:        []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: callTimeout})},
	}
	password, err := a.password()
	problems := []error{err}
	if a.User != "" {
		config.DialOptions = append(config.DialOptions, loginOptions(a.User, password)...)
	}
	if secure || a.CA+a.Cert+a.Key != "" {
		config.TLS = &tls.Config{}
	}
	if a.CA != "" {
		text, err := os.ReadFile(a.CA)
		if config.TLS.RootCAs = x509.NewCertPool(); !config.TLS.RootCAs.AppendCertsFromPEM(text) {
			problems = append(problems, cmp.Or(err, fmt.Errorf("%s holds no certificate", a.CA)))
		}
	}
	if a.Cert+a.Key != "" {
		certificate, err := tls.LoadX509KeyPair(a.Cert, a.Key)
		config.TLS.Certificates, problems = []tls.Certificate{certificate}, append(problems, err)
	}
	return config, errors.Join(problems...)
}

func (e *etcd) Close() {
	e.cancel()
	_ = e.client.Close() // It reports the cancelled context.
}

func (e *etcd) explain(err error) error {
	switch {
	case errors.Is(err, context.DeadlineExceeded) || status.Code(err) == codes.DeadlineExceeded:
		return fmt.Errorf("%s does not answer; check that etcd is running there, and the TLS settings", e.location)
	case errors.Is(err, rpctypes.ErrNoLeader):
		return fmt.Errorf("%s: %w; check that most of its members are running and can reach each other", e.location, err)
	case errors.Is(err, rpctypes.ErrTooManyOps):
		return fmt.Errorf("%s: %w; its --max-txn-ops must be at least the default of 128", e.location, err)
	case errors.Is(err, rpctypes.ErrNoSpace):
		return fmt.Errorf("%s: %w; compact and defragment it, and disarm its alarm", e.location, err)
	case isTooLarge(err):
		return fmt.Errorf("%s: %w (1.5 MiB, unless its --max-request-bytes is raised)", e.location, errTooLarge)
	}
	return fmt.Errorf("%s: %w", e.location, err)
}

// isTooLarge knows both refusals: etcd's own, and that of its gRPC server for a request that is 512 KiB larger still.
func isTooLarge(err error) bool {
	byGRPC := status.Code(err) == codes.ResourceExhausted && strings.Contains(err.Error(), "larger than max")
	return byGRPC || errors.Is(err, rpctypes.ErrRequestTooLarge)
}

// isUnavailable reports whether a member has no leader, is electing one, or has dropped the connection.
func isUnavailable(err error) bool {
	if refusal, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		return refusal.Code() == codes.Unavailable
	}
	return status.Code(err) == codes.Unavailable
}

// do is doWithin for a small request.
func (e *etcd) do(ctx context.Context, op clientv3.Op) (clientv3.OpResponse, error) {
	return e.doWithin(ctx, callTimeout, op)
}

// doWithin sends a request until a member is available for it, so the request must be safe to repeat. The client
// itself repeats no transaction, not even one that only reads.
func (e *etcd) doWithin(ctx context.Context, timeout time.Duration, op clientv3.Op) (clientv3.OpResponse, error) {
	// A member that is cut off from the others then refuses at once, and does not hold the request.
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), timeout)
	defer cancel()
	for {
		response, err := e.client.Do(ctx, op)
		if err == nil {
			return response, nil
		}
		if !isUnavailable(err) || !sleep(ctx, unavailablePause) {
			return response, e.explain(err)
		}
	}
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(duration):
		return true
	}
}
