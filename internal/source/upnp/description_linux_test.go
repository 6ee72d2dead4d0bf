package upnp

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestAFetchLeavesByNoOtherInterface(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer server.Close()
	for iface, isReached := range map[string]bool{"lo": true, "unplugged0": false} {
		if _, err := FetcherOn(iface)(t.Context(), server.URL); (err == nil) != isReached {
			t.Errorf("by %s: %v", iface, err)
		}
	}
}
