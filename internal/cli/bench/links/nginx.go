package links

import (
	"context"
	"fmt"
	"os"
)

// nginxConfig is a caching proxy at its best on a long path. It keeps connections to the origin open,
// and has one worker, since each worker would have to warm connections of its own. It passes uploads on
// as they arrive, and has large buffers.
const nginxConfig = `daemon off;
user root;
worker_processes 1;
pid nginx.pid;
error_log stderr warn;
events { worker_connections 1024; }
http {
    access_log off;
    sendfile on;
    client_max_body_size 0;
    client_body_buffer_size 1m;
    client_body_temp_path data/body;
    proxy_temp_path data/proxy;
    fastcgi_temp_path data/fastcgi;
    uwsgi_temp_path data/uwsgi;
    scgi_temp_path data/scgi;
    proxy_cache_path data/cache keys_zone=objects:8m use_temp_path=off;
    upstream origin {
        server %s;
        keepalive 32;
    }
    server {
        listen %s;
        location / {
            proxy_pass http://origin;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_cache objects;
            proxy_request_buffering off;
            proxy_buffer_size 64k;
            proxy_buffers 64 64k;
        }
    }
}
`

// startNginx runs nginx at the near end.
func startNginx(ctx context.Context, t *trial) error {
	data := t.near.path("data")
	if err := os.Mkdir(data, 0o755); err != nil {
		return err
	}
	// The cache is large, so it goes even if the logs are kept.
	t.onClose(func() { _ = os.RemoveAll(data) })
	if err := t.near.write("nginx.conf", fmt.Sprintf(nginxConfig, t.webAddress(), proxyAddress)); err != nil {
		return err
	}
	cmd := t.near.command(ctx, "nginx", "-p", t.near.folder, "-c", t.near.path("nginx.conf"))
	killChildrenWith(cmd)
	if err := t.startServer(t.near, cmd, "nginx.log"); err != nil {
		return err
	}
	return waitFor(ctx, "nginx to listen", func(ctx context.Context) error {
		conn, err := t.near.host.DialContext(ctx, "tcp", proxyAddress)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}
