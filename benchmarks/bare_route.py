"""The baseline for small POSTs: a FastAPI route that only parses the body."""

from fastapi import FastAPI

app = FastAPI()


@app.post("/streams/{name}")
async def post_sample(name: str, sample: list[float]) -> dict[str, int]:
    return {"accepted": 1}
