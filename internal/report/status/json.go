package status

import (
	"bytes"
	"encoding/json"
	"net/http"
	"regexp"

	"github.com/sdproxy/sdproxy/internal/escape"
)

func serveJSON[T any](get func() T) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { sendJSON(w, r, get()) }
}

var jsonString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// sendJSON gives the texts as [escape.ForPeople] does, if the query has for=people.
func sendJSON(w http.ResponseWriter, r *http.Request, value any) {
	body, err := json.Marshal(value)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	if r.URL.Query().Get("for") == "people" && hasEscapes(body) {
		body = jsonString.ReplaceAllFunc(body, relax)
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(append(body, '\n')) // the client has gone
}

func hasEscapes(encoded []byte) bool { return bytes.Contains(encoded, []byte(`\\`)) }

func relax(encoded []byte) []byte {
	var text string
	if !hasEscapes(encoded) || json.Unmarshal(encoded, &text) != nil {
		return encoded
	}
	relaxed, _ := json.Marshal(escape.Relax(text)) // a string always can be
	return relaxed
}
