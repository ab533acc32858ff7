package edge_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/nearhit/nearhit/edge"
)

func Example() {
	origin := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer origin.Close()

	config := edge.DefaultConfig()
	config.Origins = []string{origin.URL}
	config.DataDir, _ = os.MkdirTemp("", "nearhit-")
	defer os.RemoveAll(config.DataDir)
	server, err := edge.New(config)
	if err != nil {
		panic(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	go func() { _ = server.Serve(listener) }()
	defer func() { _ = server.Shutdown(context.Background()) }()

	response, err := http.Get("http://" + listener.Addr().String() + "/video/1.m4s")
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	fmt.Println(response.Header.Get("Cache-Status"))
	// Output: nearhit;fwd=uri-miss;stored
}
