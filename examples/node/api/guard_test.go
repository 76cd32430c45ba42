package api

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// stranger returns a function that makes a request of the given cost, with a body of
// unknown length, and tells whether it was served.
func stranger(t *testing.T) func(cost, bodyBytes int) bool {
	g := newGuard(Config{LargestBlock: 1 << 20, Token: "secret", Rate: 10})
	return func(cost, bodyBytes int) bool {
		request := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(strings.Repeat("x", bodyBytes)))
		request.ContentLength = -1
		reply := httptest.NewRecorder()
		g.protect(route{cost: cost, handle: func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
		}})(reply, request)
		return reply.Code == http.StatusOK
	}
}

func TestChunkedBodyCostsItsLength(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		served := stranger(t)
		for range 20 {
			require.True(t, served(1, 200))
		}
		require.False(t, served(1, 200))

		served = stranger(t)
		require.True(t, served(1, 18<<10))
		require.True(t, served(1, 0))
		require.False(t, served(1, 0))
	})
}

// Export asks for the status, and at once for a snapshot.
func TestDearRequestMayFollowAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		served := stranger(t)
		require.True(t, served(1, 0))
		require.True(t, served(400, 0))
		require.False(t, served(1, 0))

		count := 0
		for range 200 {
			if time.Sleep(100 * time.Millisecond); served(400, 0) {
				count++
			}
		}
		require.Equal(t, 10, count, "each costs two seconds of the allowance")
	})
}
