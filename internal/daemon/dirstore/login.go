package dirstore

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// refusalPause follows a refused password, so that a fleet with the wrong one does not keep etcd hashing it.
const refusalPause = 30 * time.Second

// login gives every call a user's token, and gets a new one only when etcd has stopped accepting the old.
//
// The etcd client could do this, but it logs in for every watch, and each login costs etcd a password hash.
// It also sends the expired token along with the login. Etcd 3.4.23 refuses that, so the client never recovers.
type login struct {
	user, password string
	// turn lets one call log in while the others wait for its token.
	turn *semaphore.Weighted
	// refusedAt is when the password was last refused. It belongs to whoever has the turn.
	refusedAt time.Time
	// token is nil while a login is needed. It points to "" if etcd needs none.
	token atomic.Pointer[string]
}

// loginOptions returns what makes a connection's calls those of a user.
func loginOptions(user, password string) []grpc.DialOption {
	l := &login{user: user, password: password, turn: semaphore.NewWeighted(1)}
	return []grpc.DialOption{grpc.WithChainUnaryInterceptor(l.call), grpc.WithChainStreamInterceptor(l.openStream)}
}

func (l *login) call(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	if method == etcdserverpb.Auth_Authenticate_FullMethodName {
		return invoke(ctx, method, request, reply, conn, options...)
	}
	attempt := func() error {
		token, err := l.currentToken(ctx, conn)
		if err != nil {
			return err
		}
		err = invoke(withToken(ctx, *token), method, request, reply, conn, options...)
		// A cluster that has been restored does not refuse a token from its future, but holds the call until then.
		if refusesToken(err) || status.Code(err) == codes.DeadlineExceeded {
			l.token.CompareAndSwap(token, nil)
		}
		return err
	}
	err := attempt()
	if refusesToken(err) {
		return attempt()
	}
	return err
}

// openStream does not see a refusal of the token. That ends the watch, and the read that follows renews the token.
func (l *login) openStream(ctx context.Context, kind *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	token, err := l.currentToken(ctx, conn)
	if err != nil {
		return nil, err
	}
	return open(withToken(ctx, *token), kind, conn, method, options...)
}

// currentToken logs in if that is needed.
func (l *login) currentToken(ctx context.Context, conn *grpc.ClientConn) (*string, error) {
	if err := l.turn.Acquire(ctx, 1); err != nil {
		return nil, status.FromContextError(err).Err()
	}
	defer l.turn.Release(1)
	if token := l.token.Load(); token != nil {
		return token, nil
	}
	if time.Since(l.refusedAt) < refusalPause {
		return nil, rpctypes.ErrGRPCAuthFailed
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout) // A watch has no deadline of its own.
	defer cancel()
	request := &etcdserverpb.AuthenticateRequest{Name: l.user, Password: l.password}
	response, err := etcdserverpb.NewAuthClient(conn).Authenticate(ctx, request, grpc.WaitForReady(true))
	if errors.Is(rpctypes.Error(err), rpctypes.ErrAuthFailed) {
		l.refusedAt = time.Now()
	}
	if err != nil && !errors.Is(rpctypes.Error(err), rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	token := response.GetToken()
	l.token.Store(&token)
	return &token, nil
}

func withToken(ctx context.Context, token string) context.Context {
	if token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, token)
}

// refusesToken reports whether a token has expired, is older than a change of the users, or is needed now.
func refusesToken(err error) bool {
	err = rpctypes.Error(err)
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision) || errors.Is(err, rpctypes.ErrUserEmpty)
}
