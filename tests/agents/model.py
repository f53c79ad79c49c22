"""A scripted model, in the protocols of Anthropic, OpenAI (responses and chat) and Google."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SUBAGENT_PROMPT = "You are the scripted subagent."


def anthropic(call, call_id):
    block = {"type": "text", "text": ""}
    delta = {"type": "text_delta", "text": "Done."}
    if call:
        block = {"type": "tool_use", "id": call_id, "name": call[0], "input": {}}
        delta = {"type": "input_json_delta", "partial_json": json.dumps(call[1])}
    usage = {"input_tokens": 1, "output_tokens": 1}
    message = {"id": f"msg_{call_id}", "type": "message", "role": "assistant", "model": "scripted"}
    stop = {"stop_reason": "tool_use" if call else "end_turn"}
    yield {"type": "message_start", "message": message | {"content": [], "usage": usage}}
    yield {"type": "content_block_start", "index": 0, "content_block": block}
    yield {"type": "content_block_delta", "index": 0, "delta": delta}
    yield {"type": "content_block_stop", "index": 0}
    yield {"type": "message_delta", "delta": stop, "usage": usage}
    yield {"type": "message_stop"}


def responses(call, call_id):
    text = [{"type": "output_text", "text": "Done."}]
    item = {"type": "message", "role": "assistant", "id": "msg_1", "content": text}
    if call:
        item = {"type": "function_call", "call_id": call_id, "name": call[0]}
        item["arguments"] = json.dumps(call[1])
    usage = {"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}
    yield {"type": "response.created", "response": {"id": "resp_1"}}
    yield {"type": "response.output_item.done", "item": item}
    yield {"type": "response.completed", "response": {"id": "resp_1", "usage": usage}}


def chat(call, call_id):
    delta = {"role": "assistant", "content": "Done."}
    if call:
        function = {"name": call[0], "arguments": json.dumps(call[1])}
        calls = [{"index": 0, "id": call_id, "type": "function", "function": function}]
        delta = {"role": "assistant", "tool_calls": calls}
    choice = {"index": 0, "delta": delta, "finish_reason": "tool_calls" if call else "stop"}
    yield {"id": "c1", "object": "chat.completion.chunk", "model": "scripted", "choices": [choice]}


def google(call, _):
    part = {"functionCall": {"name": call[0], "args": call[1]}} if call else {"text": "Done."}
    yield {"candidates": [{"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}]}


PROTOCOLS = {
    "/messages": anthropic,
    "/responses": responses,
    "/chat/completions": chat,
    ":streamGenerateContent": google,
}


def is_result(item):
    """Whether this part of a conversation is what a tool gave."""
    is_typed = item.get("type") in ("tool_result", "function_call_output")
    return is_typed or item.get("role") == "tool" or "functionResponse" in item


def is_models(turn):
    return turn.get("role") in ("assistant", "model") or turn.get("type") == "function_call"


def count_results(turn):
    parts = turn.get("content") or turn.get("parts")
    return sum(map(is_result, [turn, *(parts if isinstance(parts, list) else [])]))


class Model(ThreadingHTTPServer):
    """It makes `calls`, which are pairs of a tool and its arguments, one in each turn.

    A subagent that is given SUBAGENT_PROMPT makes `subagent_calls`. `heard` is all that the client
    has told the model after the first prompt.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.calls, self.subagent_calls, self.heard, self.turns = [], [], "", 0
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def next_call(self, request):
        turns = request.get("messages") or request.get("input") or request.get("contents") or []
        results = list(map(count_results, turns))
        prompts = [turn for turn in turns if turn.get("role") == "user"]
        is_subagent = SUBAGENT_PROMPT in json.dumps(prompts[:1])
        if any(results) and not is_subagent:
            told = [it for it in turns[turns.index(prompts[0]) + 1 :] if not is_models(it)]
            self.heard, self.turns = json.dumps(told), sum(results)
        left = (self.subagent_calls if is_subagent else self.calls)[sum(results) :]
        return (left[0] if left and request.get("tools") else None), f"call_{sum(results)}"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        path = self.path.partition("?")[0]
        protocol = next((it for end, it in PROTOCOLS.items() if path.endswith(end)), None)
        if not protocol:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        for event in protocol(*self.server.next_call(request)):
            name = f"event: {event['type']}\n" if "type" in event else ""
            self.wfile.write(f"{name}data: {json.dumps(event)}\n\n".encode())

    def log_message(self, *_):
        pass
